"""The Poincaré ball and the other stereographic models, for a curvature k.

The metric at x is λ² times the Euclidean one, where λ = 2/p and p = 1 + k‖x‖².
"""

import math
from typing import Any

import numpy as np
import torch

from ..stereographic import TINY
from .base import Moved, OnVectors, Stack
from .curvature import curvature_and_edge
from .jit import jit, part
from .products import dot, dots, mix


class Kernel(OnVectors):
    def __init__(self, manifold: Any, stored: torch.dtype) -> None:
        self.k, self.edge = curvature_and_edge(manifold, stored)

    def gradient(self, point: Stack, euclidean: Stack) -> Stack:
        return _gradient(point, euclidean, self.k)

    def second_moment(self, point: Stack, tangent: Stack) -> Stack:
        p = np.maximum(1 + self.k * dots(point, point), TINY)
        return 4 * dots(tangent, tangent) / (p * p)

    def retract(self, point: Stack, direction: Stack, lr: float, carried: Stack | None) -> Moved:
        moved = _advance(point, direction, lr, self.edge)
        if carried is None:
            return moved, None
        return moved, _transport(point, moved, moved - point, carried, self.k)


@part
def _p(x: Stack, row: int, k: float) -> float:
    p = 1 + k * dot(x, x, row, 0, 0, 0)
    return TINY if p < TINY else p


@jit
def _gradient(x: Stack, g: Stack, k: float) -> Stack:
    """g/λ²."""
    out = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        p = _p(x, row, k)
        mix(out, row, 0, p * p / 4, g, 0.0, x, 0)
    return out


@jit
def _advance(x: Stack, direction: Stack, lr: float, edge: float) -> Stack:
    """A straight step, drawn back to the edge if it ends beyond."""
    y = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        mix(y, row, 0, 1.0, x, -lr, direction, 0)
    for row in range(len(x)):
        square = dot(y, y, row, 0, 0, 0)
        if not square <= edge * edge:
            mix(y, row, 0, edge / math.sqrt(square), y, 0.0, x, 0)
    return y


@jit
def _transport(x: Stack, y: Stack, d: Stack, v: Stack, k: float) -> Stack:
    """gyr[y, −x]v · λ(x)/λ(y). Written in d = y − x, its terms do not cancel near the edge."""
    out = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        xx, xd = k * dot(x, x, row, 0, 0, 0), k * dot(x, d, row, 0, 0, 0)
        xv, dv = k * dot(x, v, row, 0, 0, 0), k * dot(d, v, row, 0, 0, 0)
        dd, p = k * dot(d, d, row, 0, 0, 0), _p(x, row, k)
        stretch = _p(y, row, k) / p
        scale = 2 * stretch / max(p * (p + 2 * xd) + xx * dd, TINY)
        along_x, along_d = -(p * dv + dd * xv), xv * (p + 2 * xd) - xx * dv
        mix(out, row, 0, stretch, v, scale * along_x, x, 0)
        mix(out, row, 0, 1.0, out, scale * along_d, d, 0)
    return out
