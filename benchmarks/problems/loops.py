"""The loops that `compiled` gives to Numba. They check no index: their callers have.

Inner loops run along memory and keep several sums at once, so that they fill vector registers.
They share one file because Numba's cache notices a change only in a function's own.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray as Array

from .compiled import OPTIONS

SIGNATURES = {
    "pca": "void({real}[:, ::1], int64[::1], {real}[::1], {real}[:, ::1], {real}[:, ::1])",
    "pca_of_bytes": "void(uint8[:, ::1], int64[::1], {real}[::1], {real}[:, ::1], {real}[:, ::1])",
    "completion": (
        "float64(int64[::1], int64[::1], uint32[::1], {real}[::1], int64[::1], float64[::1], "
        "{real}[:, ::1], float64, {real}[:, ::1], boolean[::1], float64[:, ::1], float64[:, ::1])"
    ),
}
_CACHE_LINE = 64
# Past this loss of precision in a Cholesky pivot, a sample is left to a pseudo-inverse.
_SMALLEST_PIVOT = 1e-7

_helper = njit(**OPTIONS, forceinline=True)


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    """Ask for an address's cache line. It is a hint, which cannot fault."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        read, second_level, data = map(cgutils.int32_t, (0, 2, 1))
        builder.call(
            function, [builder.inttoptr(args[0], cgutils.voidptr_t), read, second_level, data]
        )

    return types.void(types.intp), emit


@_helper
def _products(a: Array, b: Array, c: Array, d: Array, u: Array, v: Array, length: int) -> Any:
    """The inner products of four vectors with u, and then with v."""
    au = bu = cu = du = av = bv = cv = dv = a.dtype.type(0)
    for j in range(length):
        au, av = au + a[j] * u[j], av + a[j] * v[j]
        bu, bv = bu + b[j] * u[j], bv + b[j] * v[j]
        cu, cv = cu + c[j] * u[j], cv + c[j] * v[j]
        du, dv = du + d[j] * u[j], dv + d[j] * v[j]
    return (au, bu, cu, du), (av, bv, cv, dv)


def pca(rows: Array, samples: Array, weights: Array, basis: Array, total: Array) -> None:
    """Add Σ weight·(Uᵀx)xᵀ over the samples to `total`. It and `basis` are r×n.

    Four rows meet two directions at a time, and stay in the cache until they have met them all.
    So the samples must come in fours, and r must be even.
    """
    (rank, dimension), count = basis.shape, len(samples)
    start, stride = np.intp(rows.ctypes.data), rows.strides[0]
    lines = stride // (_CACHE_LINE * rank // 2) + 1
    for i in range(0, count, 4):
        a, b = rows[samples[i]], rows[samples[i + 1]]
        c, d = rows[samples[i + 2]], rows[samples[i + 3]]
        wa, wb, wc, wd = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for k in range(0, rank, 2):
            for ahead in range(i + 4, min(i + 8, count)):  # the next four, a part at a time
                for line in range(k // 2 * lines, (k // 2 + 1) * lines):
                    _prefetch(start + samples[ahead] * stride + line * _CACHE_LINE)
            u, v = _products(a, b, c, d, basis[k], basis[k + 1], dimension)
            au, bu, cu, du = wa * u[0], wb * u[1], wc * u[2], wd * u[3]
            av, bv, cv, dv = wa * v[0], wb * v[1], wc * v[2], wd * v[3]
            for_u, for_v = total[k], total[k + 1]
            for j in range(dimension):
                p, q, s, t = a[j], b[j], c[j], d[j]
                for_u[j] = for_u[j] + au * p + bu * q + cu * s + du * t
                for_v[j] = for_v[j] + av * p + bv * q + cv * s + dv * t


_pca = _helper(pca)


def pca_of_bytes(rows: Array, samples: Array, weights: Array, basis: Array, total: Array) -> None:
    """`pca` for rows of bytes, which are widened four at a time."""
    count, dimension, start = len(samples), rows.shape[1], np.intp(rows.ctypes.data)
    four, in_order = np.empty((4, dimension), basis.dtype), np.empty(4, np.int64)
    for i in range(0, count, 4):
        for m in range(4):
            ahead = start + samples[min(i + 4 + m, count - 1)] * dimension
            for offset in range(0, dimension + _CACHE_LINE - 1, _CACHE_LINE):
                _prefetch(ahead + offset)
            row, wide, in_order[m] = rows[samples[i + m]], four[m], m
            for j in range(dimension):
                wide[j] = row[j]
        _pca(four, in_order, weights[i : i + 4], basis, total)


def completion(
    starts: Array,
    counts: Array,
    columns: Array,
    values: Array,
    samples: Array,
    weights: Array,
    basis: Array,
    ridge: float,
    total: Array,
    doubtful: Array,
    known: Array,
    gram: Array,
) -> float:
    """Add Σ weight·a·residualᵀ to `total`, which is r×n as `basis` is, and return the summed loss.

    A sample whose equations are close to singular is left out, and marked in `doubtful`.
    The last two are zeroed scratch, with at least r + 1 rows, in fours: `known` is as wide as
    the longest sample, in eights, and `gram` is square.
    """
    rank, loss = len(basis), 0.0
    for i in range(len(samples)):
        start, count = starts[samples[i]], counts[samples[i]]
        places, ratings = columns[start : start + count], values[start : start + count]
        # A column of `known` is an entry's row of U, and then its rating z.
        for k in range(0, rank, 2):
            u, v, of_u, of_v = basis[k], basis[min(k + 1, rank - 1)], known[k], known[k + 1]
            for entry in range(count):
                of_u[entry], of_v[entry] = u[places[entry]], v[places[entry]]
        for entry in range(count):
            known[rank, entry] = ratings[entry]
        padded = (count + 7) // 8 * 8
        for k in range(rank + 1):
            for entry in range(count, padded):
                known[k, entry] = 0
        for k in range(0, rank + 1, 2):
            for m in range(0, k + 1, 4):
                a, b, c, d = known[m], known[m + 1], known[m + 2], known[m + 3]
                upper, lower = _products(a, b, c, d, known[k], known[k + 1], padded)
                gram[k, m], gram[k, m + 1], gram[k, m + 2], gram[k, m + 3] = upper
                gram[k + 1, m], gram[k + 1, m + 1], gram[k + 1, m + 2], gram[k + 1, m + 3] = lower
        if not _solve(gram, rank, ridge):
            doubtful[i] = True
            continue
        fit, misses = gram[rank], known[rank]  # z becomes z − Ua
        for k in range(rank):
            amount, direction = fit[k], known[k]
            loss += ridge * amount * amount
            for entry in range(padded):
                misses[entry] -= amount * direction[entry]
        for entry in range(count):
            loss += misses[entry] * misses[entry]
        for k in range(0, rank, 2):
            for_u, for_v = total[k], total[min(k + 1, rank - 1)]
            au, av = weights[i] * fit[k], weights[i] * fit[k + 1] if k + 1 < rank else 0.0
            for entry in range(count):
                place, miss = places[entry], misses[entry]
                for_u[place] -= total.dtype.type(miss * au)
                for_v[place] -= total.dtype.type(miss * av)
    return loss


@_helper
def _solve(gram: Array, rank: int, ridge: float) -> bool:
    """Turn row r, Uᵀz, into the a of (UᵀU + ridge·I)a = Uᵀz. UᵀU is the triangle above that row."""
    for k in range(rank):  # Cholesky's method, which also solves the first triangular system
        whole = pivot = gram[k, k] + ridge
        for m in range(k):
            pivot -= gram[k, m] * gram[k, m]
        if pivot <= _SMALLEST_PIVOT * whole:
            return False
        gram[k, k] = inverse = 1 / np.sqrt(pivot)
        for below in range(k + 1, rank + 1):
            rest = gram[below, k]
            for m in range(k):
                rest -= gram[below, m] * gram[k, m]
            gram[below, k] = rest * inverse
    for k in range(rank - 1, -1, -1):
        gram[rank, k] = amount = gram[rank, k] * gram[k, k]
        for m in range(k):
            gram[rank, m] -= amount * gram[k, m]
    return True
