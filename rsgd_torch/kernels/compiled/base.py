"""What the compiled kernels share."""

import math
from typing import Any

import numpy as np
import torch

from .products import average_squares, combination, over_root
from .stacks import Layout, Moved, Stack


class Compiled:
    """A geometry on stacks. It is made for one step, of tensors of the type `stored`."""

    # Past this n·r², torch's threads and blocking win.
    most_work = 2**22
    # The type to compute in, if not the stored one.
    dtype: type | None = None
    entrywise = False

    def __init__(self, manifold: Any, stored: torch.dtype) -> None:
        pass

    @staticmethod
    def layout(shape: torch.Size) -> Layout:
        return Layout(math.prod(shape[:-2]), shape[-2], shape[-1], True)

    def gradient(self, point: Stack, euclidean: Stack) -> Stack:
        raise NotImplementedError

    def second_moment(self, point: Stack, tangent: Stack) -> Stack:
        raise NotImplementedError

    def retract(self, point: Stack, direction: Stack, lr: float, carried: Stack | None) -> Moved:
        raise NotImplementedError

    def descend(self, point: Stack, euclidean: Stack, lr: float) -> Stack:
        return self.retract(point, self.gradient(point, euclidean), lr, None)[0]

    def tangent(self, point: Stack, vector: Stack) -> Stack:
        return self.gradient(point, vector)

    def move(self, point: Stack, vector: Stack, lr: float) -> Stack:
        return self.descend(point, vector, lr)

    def outward(self, point: Stack) -> Stack:
        return self.gradient(point, point)

    def add(self, a: Stack, b: Stack, scale: float) -> Stack:
        return combination(1.0, a, scale, b)

    def average(self, a: Stack, b: Stack, kept: float) -> Stack:
        return combination(kept, a, 1 - kept, b)

    def average_squares(self, a: Stack, b: Stack, kept: float) -> Stack:
        return average_squares(a, b, kept)

    def maximum(self, a: Stack, b: Stack) -> Stack:
        return np.maximum(a, b)

    def over_root(self, a: Stack, b: Stack, eps: float) -> Stack:
        return over_root(a, b, eps)


class OnVectors(Compiled):
    """For a manifold whose points lie along the last dimension."""

    @staticmethod
    def layout(shape: torch.Size) -> Layout:
        return Layout(math.prod(shape[:-1]), 1, shape[-1], False)
