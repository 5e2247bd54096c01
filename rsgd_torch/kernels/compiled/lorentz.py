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
from .simd import load, store, total, width, zeros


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


# Products, roots and updates each have a loop of their own. A row's chain of all three would leave
# the processor waiting, and a loop of roots alone is vectorized.


@jit
def _space_dots(x: Stack, v: Stack) -> np.ndarray:
    """The rows' x·x, x·v and v·v, without the time coordinates."""
    check_alike(x, v)
    dots = np.empty((3, len(x)), x.dtype)
    for row in range(len(x)):
        xx = xv = vv = zeros(x)
        for i in range(1, x.shape[2], width(x)):
            xs, vs = load(x, row, 0, i), load(v, row, 0, i)
            xx, xv, vv = xx + xs * xs, xv + xs * vs, vv + vs * vs
        dots[0, row], dots[1, row], dots[2, row] = total(xx), total(xv), total(vv)
    return dots


@jit
def _gradient(x: Stack, g: Stack, k: float) -> Stack:
    """h + ⟨x, h⟩x/k, where h is g with its time coordinate negated."""
    dots, out = _space_dots(x, g), np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        x0, g0 = math.sqrt(k + dots[0, row]), g[row, 0, 0]
        along = (x0 * g0 + dots[1, row]) / k
        dots[0, row], dots[1, row] = along * x0 - g0, along
    for row in range(len(x)):
        set_vector(out, row, 1.0, g, dots[1, row], x)
        out[row, 0, 0] = dots[0, row]
    return out


@jit
def _squared_lengths(x: Stack, v: Stack, k: float) -> Stack:
    """⟨v, v⟩, where v₀ is what makes v tangent at x."""
    dots, out = _space_dots(x, v), np.empty(len(x), x.dtype)
    for row in range(len(x)):
        square = dots[2, row] - dots[1, row] ** 2 / (k + dots[0, row])
        out[row] = 0 if square < 0 else square
    return out.reshape(len(x), 1, 1)


@jit
def _exponential(x: Stack, d: Stack, lr: float, k: float) -> Stack:
    """x·cosh θ + u·sinh(θ)/θ, for θ = ‖u‖/√k."""
    angles = _squared_lengths(x, d, k).reshape(len(x))  # which checks the shapes
    y, weights = np.empty(x.shape, x.dtype), np.empty((2, len(x)), x.dtype)
    for row in range(len(x)):
        square = lr * lr * angles[row]
        angles[row] = math.sqrt((SHORTEST if square < SHORTEST else square) / k)
    for row in range(len(x)):
        weights[0, row] = math.expm1(angles[row])
    for row in range(len(x)):
        grown = weights[0, row]
        shrunk = grown / (grown + 1)  # 1 − e^−θ
        cosh, sinh = 1 + grown * shrunk / 2, (grown + shrunk) / 2
        weights[0, row], weights[1, row] = cosh, -lr * sinh / angles[row]
    for row in range(len(x)):
        set_vector(y, row, weights[0, row], x, weights[1, row], d)
    for row in range(len(x)):
        y[row, 0, 0] = math.sqrt(k + _space_dot(y, y, row))
    return y


@jit
def _transport(x: Stack, y: Stack, v: Stack, k: float) -> Stack:
    """v + (x + y)·⟨y, v⟩/(k − ⟨x, y⟩)."""
    check_alike(x, y)
    check_alike(x, v)
    out, dots = np.empty(x.shape, x.dtype), np.empty((4, len(x)), x.dtype)
    for row in range(len(x)):
        xx = xv = xy = yv = zeros(x)
        for i in range(1, x.shape[2], width(x)):
            xs, ys, vs = load(x, row, 0, i), load(y, row, 0, i), load(v, row, 0, i)
            xx, xv, xy, yv = xx + xs * xs, xv + xs * vs, xy + xs * ys, yv + ys * vs
        dots[0, row], dots[1, row] = total(xx), total(xv)
        dots[2, row], dots[3, row] = total(xy), total(yv)
    for row in range(len(x)):
        x0, y0 = math.sqrt(k + dots[0, row]), y[row, 0, 0]
        v0 = dots[1, row] / x0
        shift = (dots[3, row] - y0 * v0) / (k + max(x0 * y0 - dots[2, row], k))
        dots[0, row], dots[1, row] = v0 + shift * (x0 + y0), shift
    for row in range(len(x)):
        shift = dots[1, row]
        for i in range(0, x.shape[2], width(x)):
            nearer = load(v, row, 0, i) + shift * load(x, row, 0, i)
            store(out, row, 0, i, nearer + shift * load(y, row, 0, i))
        out[row, 0, 0] = dots[0, row]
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
