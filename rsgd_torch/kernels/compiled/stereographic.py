"""The Poincaré ball and the other stereographic models, for a curvature k.

The metric at x is λ² times the Euclidean one, where λ = 2/p and p = 1 + k‖x‖².
"""

import math
from typing import Any

import numpy as np
import torch

from ..stereographic import TINY
from .base import OnVectors
from .curvature import curvature_and_edge
from .jit import jit, part
from .lanes import load, store, total, width, zeros
from .products import combination, dot, mix
from .stacks import Moved, Stack


class Kernel(OnVectors):
    def __init__(self, manifold: Any, stored: torch.dtype) -> None:
        self.k, self.edge = curvature_and_edge(manifold, stored)

    def gradient(self, point: Stack, euclidean: Stack) -> Stack:
        return _add_gradient(0.0, point, 1.0, euclidean, self.k)

    def second_moment(self, point: Stack, tangent: Stack) -> Stack:
        return _squared_lengths(point, tangent, self.k)

    def retract(self, point: Stack, direction: Stack, lr: float, carried: Stack | None) -> Moved:
        _clip(moved := combination(1.0, point, -lr, direction), self.edge)
        if carried is None:
            return moved, None
        return moved, _transport(point, combination(1.0, moved, -1.0, point), carried, self.k)

    def descend(self, point: Stack, euclidean: Stack, lr: float) -> Stack:
        _clip(moved := _add_gradient(1.0, point, -lr, euclidean, self.k), self.edge)
        return moved


@part
def _p(x: Stack, row: int, k: float) -> float:
    p = 1 + k * dot(x, x, row, 0, 0, 0)
    return TINY if p < TINY else p


@jit
def _add_gradient(alpha: float, x: Stack, beta: float, g: Stack, k: float) -> Stack:
    """αx + βg/λ²."""
    out = np.empty(x.shape, x.dtype)
    for row in range(len(x)):
        p = _p(x, row, k)
        mix(out, row, 0, alpha, x, beta * p * p / 4, g, 0)
    return out


@jit
def _squared_lengths(x: Stack, v: Stack, k: float) -> Stack:
    """λ²‖v‖²."""
    out = np.empty((len(x), 1, 1), x.dtype)
    for row in range(len(x)):
        p = _p(x, row, k)
        out[row, 0, 0] = 4 * dot(v, v, row, 0, 0, 0) / (p * p)
    return out


@jit
def _clip(y: Stack, edge: float) -> None:
    """Draw each point that lies beyond the edge back to it."""
    for row in range(len(y)):
        square = dot(y, y, row, 0, 0, 0)
        if not square <= edge * edge:
            mix(y, row, 0, edge / math.sqrt(square), y, 0.0, y, 0)


@jit
def _transport(x: Stack, d: Stack, v: Stack, k: float) -> Stack:
    """gyr[y, −x]v · λ(x)/λ(y). Written in d = y − x, its terms do not cancel near the edge."""
    out, sums = np.empty(x.shape, x.dtype), np.empty((5, len(x)), x.dtype)
    for row in range(len(x)):
        xx = xd = dd = xv = dv = zeros(x)
        for i in range(0, x.shape[2], width(x)):
            xs, ds, vs = load(x, row, 0, i), load(d, row, 0, i), load(v, row, 0, i)
            xx, xd, dd = xx + xs * xs, xd + xs * ds, dd + ds * ds
            xv, dv = xv + xs * vs, dv + ds * vs
        sums[0, row], sums[1, row], sums[2, row] = total(xx), total(xd), total(dd)
        sums[3, row], sums[4, row] = total(xv), total(dv)
    _weigh(sums, k)
    for row in range(len(x)):
        for i in range(0, x.shape[2], width(x)):
            turn = sums[1, row] * load(x, row, 0, i) + sums[2, row] * load(d, row, 0, i)
            store(out, row, 0, i, sums[0, row] * load(v, row, 0, i) + turn)
    return out


@part
def _weigh(sums: np.ndarray, k: float) -> None:
    """Turn each point's five products into its weights of v, x and d."""
    for row in range(sums.shape[1]):
        xx, xd, dd = k * sums[0, row], k * sums[1, row], k * sums[2, row]
        xv, dv, p = k * sums[3, row], k * sums[4, row], max(1 + xx, TINY)
        stretch = max(1 + xx + 2 * xd + dd, TINY) / p
        scale = 2 * stretch / max(p * (p + 2 * xd) + xx * dd, TINY)
        sums[0, row] = stretch
        sums[1, row] = -scale * (p * dv + dd * xv)
        sums[2, row] = scale * (xv * (p + 2 * xd) - xx * dv)
