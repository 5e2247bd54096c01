"""The hyperboloid ⟨x, x⟩ = −k, in float64. Each time coordinate is rebuilt from the others."""

import math
from typing import Any

import numpy as np
import torch

from ..lorentz import SHORTEST
from .base import OnVectors
from .jit import jit, part
from .products import dot, mix
from .stacks import Moved, Stack


class Kernel(OnVectors):
    dtype = np.float64

    def __init__(self, manifold: Any, stored: torch.dtype) -> None:
        self.k = manifold.k.item()

    def gradient(self, point: Stack, euclidean: Stack) -> Stack:
        return _gradient(point, euclidean, self.k)

    def second_moment(self, point: Stack, tangent: Stack) -> Stack:
        return _squared_lengths(point, tangent, self.k)

    def retract(self, point: Stack, direction: Stack, lr: float, carried: Stack | None) -> Moved:
        moved = _exponential(point, direction, self.second_moment(point, direction), lr, self.k)
        return moved, None if carried is None else _transport(point, moved, carried, self.k)

    def outward(self, point: Stack) -> Stack:
        return _outward(point, self.k)


@part
def _space(u: Stack, v: Stack, row: int) -> float:
    """The product of the space coordinates."""
    return dot(u, v, row, 0, 0, 1)


@jit
def _gradient(x: Stack, g: Stack, k: float) -> Stack:
    """h + ⟨x, h⟩x/k, where h is g with its time coordinate negated."""
    out = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        x0, g0 = math.sqrt(k + _space(x, x, row)), g[row, 0, 0]
        along = (x0 * g0 + _space(x, g, row)) / k
        mix(out, row, 0, 1.0, g, along, x, 0)
        out[row, 0, 0] = along * x0 - g0
    return out


@jit
def _squared_lengths(x: Stack, v: Stack, k: float) -> Stack:
    """⟨v, v⟩, where v₀ is what makes v tangent at x."""
    out = np.empty((len(x), 1, 1), x.dtype)
    for row in range(len(x)):
        square = _space(v, v, row) - _space(x, v, row) ** 2 / (k + _space(x, x, row))
        out[row, 0, 0] = 0 if square < 0 else square
    return out


@jit
def _exponential(x: Stack, direction: Stack, squares: Stack, lr: float, k: float) -> Stack:
    """x·cosh θ + u·sinh(θ)/θ, for the step u and θ = ‖u‖/√k."""
    y = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        square = lr * lr * squares[row, 0, 0]
        angle = math.sqrt((SHORTEST if square < SHORTEST else square) / k)
        grown = math.expm1(angle)
        shrunk = grown / (grown + 1)  # 1 − e^−θ
        cosh, sinh = 1 + grown * shrunk / 2, (grown + shrunk) / 2
        mix(y, row, 0, cosh, x, -lr * sinh / angle, direction, 0)
    for row in range(len(x)):
        y[row, 0, 0] = math.sqrt(k + _space(y, y, row))
    return y


@jit
def _outward(x: Stack, k: float) -> Stack:
    """θ·(s, x₀·space/s), where s = ‖space‖ = √k·sinh θ."""
    out = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        square = _space(x, x, row)
        s, x0 = math.sqrt(square), math.sqrt(k + square)
        angle = math.log((s + x0) / math.sqrt(k))
        mix(out, row, 0, angle * x0 / s if s else 0.0, x, 0.0, x, 0)
        out[row, 0, 0] = angle * s
    return out


@jit
def _transport(x: Stack, y: Stack, v: Stack, k: float) -> Stack:
    """v + (x + y)·⟨y, v⟩/(k − ⟨x, y⟩)."""
    out = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        x0, y0 = math.sqrt(k + _space(x, x, row)), y[row, 0, 0]
        v0 = _space(x, v, row) / x0
        shift = (_space(y, v, row) - y0 * v0) / (k + max(x0 * y0 - _space(x, y, row), k))
        mix(out, row, 0, 1.0, v, shift, x, 0)
        mix(out, row, 0, 1.0, out, shift, y, 0)
        out[row, 0, 0] = v0 + shift * (x0 + y0)
    return out
