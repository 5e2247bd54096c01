"""Products of stacks. Shapes are the callers' care."""

import numpy as np

from .jit import jit, part
from .lanes import load, store, total, width, zeros
from .stacks import Stack


@part
def dot(a: Stack, b: Stack, k: int, j: int, m: int, start: int) -> float:
    """Column j of `a[k]` times column m of `b[k]`, from row `start` on."""
    sums = zeros(a)
    for i in range(start, a.shape[2], width(a)):
        sums += load(a, k, j, i) * load(b, k, m, i)
    return total(sums)


@part
def mix(out: Stack, k: int, j: int, alpha: float, a: Stack, beta: float, b: Stack, m: int) -> None:
    """``out[k, j] = alpha * a[k, j] + beta * b[k, m]``."""
    for i in range(0, a.shape[2], width(a)):
        store(out, k, j, i, alpha * load(a, k, j, i) + beta * load(b, k, m, i))


@jit
def dots(a: Stack, b: Stack) -> Stack:
    """tr(AᵀB) for each pair, shaped to broadcast against them."""
    out = np.empty((len(a), 1, 1), a.dtype)
    for k in range(len(a)):
        out[k, 0, 0] = 0
        for j in range(a.shape[1]):
            out[k, 0, 0] += dot(a, b, k, j, j, 0)
    return out


@jit
def combination(alpha: float, a: Stack, beta: float, b: Stack) -> Stack:
    """αA + βB. Each B may be one number."""
    out = np.empty(a.shape, a.dtype)
    if b.size == a.size:
        whole, first, second = _as_column(out), _as_column(a), _as_column(b)
        mix(whole, 0, 0, alpha, first, beta, second, 0)
        return out
    for k in range(len(a)):
        for j in range(a.shape[1]):
            for i in range(0, a.shape[2], width(a)):
                store(out, k, j, i, beta * b[k, 0, 0] + alpha * load(a, k, j, i))
    return out


@jit
def average_squares(a: Stack, b: Stack, kept: float) -> Stack:
    """kept·A + (1 − kept)·B², entry by entry."""
    out = np.empty(a.shape, a.dtype)
    whole, old, new = _as_column(out), _as_column(a), _as_column(b)
    for i in range(0, a.size, width(a)):
        entries = load(new, 0, 0, i)
        store(whole, 0, 0, i, kept * load(old, 0, 0, i) + ((1 - kept) * entries) * entries)
    return out


@jit
def over_root(a: Stack, b: Stack, eps: float) -> Stack:
    """A/(√B + ε), entry by entry."""
    out = np.empty(a.shape, a.dtype)
    whole, above, below, least = _as_column(out), _as_column(a), _as_column(b), a.dtype.type(eps)
    for i in range(a.size):
        whole[0, 0, i] = above[0, 0, i] / (np.sqrt(below[0, 0, i]) + least)
    return out


@part
def _as_column(a: Stack) -> Stack:
    return a.reshape(1, 1, a.size)


def inner(a: Stack, b: Stack) -> Stack:
    """AᵀB, for two stacks of one shape."""
    return inner_by_blocks(a, b, a is b)


@jit
def inner_by_blocks(a: Stack, b: Stack, symmetric: bool) -> Stack:
    """`inner`, 2×2 entries at a time. If `symmetric`, half of them are copied."""
    count, r, n = a.shape
    out = np.empty((count, r, r), a.dtype)
    for k in range(count):
        for j in range(0, r, 2):
            j1 = min(j + 1, r - 1)  # an odd last column is done twice
            for m in range(j if symmetric else 0, r, 2):
                m1 = min(m + 1, r - 1)
                s00 = s01 = s10 = s11 = zeros(a)
                for i in range(0, n, width(a)):
                    a0, a1 = load(a, k, m, i), load(a, k, m1, i)
                    b0, b1 = load(b, k, j, i), load(b, k, j1, i)
                    s00 += b0 * a0
                    s01 += b0 * a1
                    s10 += b1 * a0
                    s11 += b1 * a1
                out[k, j, m], out[k, j, m1] = total(s00), total(s01)
                out[k, j1, m], out[k, j1, m1] = total(s10), total(s11)
        if symmetric:
            for j in range(r):
                for m in range(j):
                    out[k, j, m] = out[k, m, j]
    return out


@jit
def add_product(beta: float, base: Stack, alpha: float, left: Stack, right: Stack) -> Stack:
    """β·base + α·left·right, where `right` is square, by blocks of four columns."""
    count, r, n = left.shape
    out = np.empty((count, r, n), left.dtype)
    for k in range(count):
        for j in range(0, r, 4):
            j1, j2, j3 = min(j + 1, r - 1), min(j + 2, r - 1), min(j + 3, r - 1)
            for i in range(0, n, width(left)):
                s0 = s1 = s2 = s3 = zeros(left)
                for m in range(r):
                    column = load(left, k, m, i)
                    s0 += right[k, j, m] * column
                    s1 += right[k, j1, m] * column
                    s2 += right[k, j2, m] * column
                    s3 += right[k, j3, m] * column
                store(out, k, j, i, beta * load(base, k, j, i) + alpha * s0)
                store(out, k, j1, i, beta * load(base, k, j1, i) + alpha * s1)
                store(out, k, j2, i, beta * load(base, k, j2, i) + alpha * s2)
                store(out, k, j3, i, beta * load(base, k, j3, i) + alpha * s3)
    return out


def product(left: Stack, right: Stack) -> Stack:
    return add_product(0.0, left, 1.0, left, right)
