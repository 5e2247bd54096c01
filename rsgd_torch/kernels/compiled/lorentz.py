"""The hyperboloid ⟨x, x⟩ = −k, in float64. Each time coordinate is rebuilt from the others."""

import math
from typing import Any

import numpy as np
import torch

from ..lorentz import SHORTEST
from . import Moved, Stack
from .base import CompiledVectors
from .columns import check_alike, set_vector, vector_dot
from .jit import inline, jit


class CompiledLorentz(CompiledVectors):
    dtype = np.float64

    def __init__(self, manifold: Any, stored: torch.dtype) -> None:
        self.k = manifold.k.item()

    def gradient(self, x: Stack, g: Stack) -> Stack:
        return _gradient(x, g, self.k)

    def second_moment(self, x: Stack, v: Stack) -> Stack:
        return _squared_lengths(x, v, self.k)

    def retract(self, x: Stack, d: Stack, lr: float, v: Stack | None) -> Moved:
        y = _exponential(x, d, lr, self.k)
        return y, None if v is None else _transport(x, y, v, self.k)

    def outward(self, x: Stack) -> Stack:
        return _outward(x, self.k)


@inline
def _space_dot(u: Stack, v: Stack, row: int) -> float:
    return vector_dot(u, v, row, 1)


@jit
def _gradient(x: Stack, g: Stack, k: float) -> Stack:
    """h + ⟨x, h⟩x/k, where h is g with its time coordinate negated."""
    check_alike(x, g)
    out = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        x0, g0 = math.sqrt(k + _space_dot(x, x, row)), g[row, 0, 0]
        along = (x0 * g0 + _space_dot(x, g, row)) / k
        set_vector(out, row, 1.0, g, along, x)
        out[row, 0, 0] = along * x0 - g0
    return out


@jit
def _squared_lengths(x: Stack, v: Stack, k: float) -> Stack:
    """⟨v, v⟩, where v₀ is what makes v tangent at x."""
    check_alike(x, v)
    out = np.empty((len(x), 1, 1), x.dtype)
    for row in range(len(x)):
        square = _space_dot(v, v, row) - _space_dot(x, v, row) ** 2 / (k + _space_dot(x, x, row))
        out[row, 0, 0] = 0 if square < 0 else square
    return out


@jit
def _exponential(x: Stack, d: Stack, lr: float, k: float) -> Stack:
    """x·cosh θ + u·sinh(θ)/θ, for θ = ‖u‖/√k."""
    squares = _squared_lengths(x, d, k)  # which checks the shapes
    y = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        square = lr * lr * squares[row, 0, 0]
        angle = math.sqrt((SHORTEST if square < SHORTEST else square) / k)
        grown = math.expm1(angle)
        shrunk = grown / (grown + 1)  # 1 − e^−θ
        cosh, sinh = 1 + grown * shrunk / 2, (grown + shrunk) / 2
        set_vector(y, row, cosh, x, -lr * sinh / angle, d)
    for row in range(len(x)):
        y[row, 0, 0] = math.sqrt(k + _space_dot(y, y, row))
    return y


@jit
def _transport(x: Stack, y: Stack, v: Stack, k: float) -> Stack:
    """v + (x + y)·⟨y, v⟩/(k − ⟨x, y⟩)."""
    check_alike(x, y)
    check_alike(x, v)
    out = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        x0, y0 = math.sqrt(k + _space_dot(x, x, row)), y[row, 0, 0]
        v0 = _space_dot(x, v, row) / x0
        shift = (_space_dot(y, v, row) - y0 * v0) / (k + max(x0 * y0 - _space_dot(x, y, row), k))
        set_vector(out, row, 1.0, v, shift, x)
        set_vector(out, row, 1.0, out, shift, y)
        out[row, 0, 0] = v0 + shift * (x0 + y0)
    return out


@jit
def _outward(x: Stack, k: float) -> Stack:
    """θ·(s, x₀·space/s), where s = ‖space‖ = √k·sinh θ."""
    out = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        square = _space_dot(x, x, row)
        s, x0 = math.sqrt(square), math.sqrt(k + square)
        angle = math.log((s + x0) / math.sqrt(k))
        set_vector(out, row, angle * x0 / s if s else 0.0, x, 0.0, x)
        out[row, 0, 0] = angle * s
    return out
