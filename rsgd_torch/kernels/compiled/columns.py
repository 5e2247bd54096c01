"""Loops down single columns, for compiled functions to be built from. The caller checks shapes."""

from . import Declined, Stack
from .jit import inline
from .simd import load, store, total, width, zeros


@inline
def check_shape(a: Stack, shape: tuple[int, ...]) -> None:
    # A plain comparison lets LLVM fuse other products in the caller, which changes its rounding.
    if abs(a.shape[0] - shape[0]) + abs(a.shape[1] - shape[1]) + abs(a.shape[2] - shape[2]):
        raise Declined


@inline
def check_alike(a: Stack, b: Stack) -> None:
    check_shape(a, b.shape)


@inline
def flat(a: Stack) -> Stack:
    """All of the stack as one vector."""
    return a.reshape(1, 1, a.size)


@inline
def column_dot(a: Stack, b: Stack, k: int, j: int, m: int) -> float:
    """Column j of `a[k]` times column m of `b[k]`."""
    sums = zeros(a)
    for i in range(0, a.shape[2], width(a)):
        sums += load(a, k, j, i) * load(b, k, m, i)
    return total(sums)


@inline
def scale_column(a: Stack, k: int, j: int, factor: float) -> None:
    """``a[k, j] *= factor``."""
    for i in range(0, a.shape[2], width(a)):
        store(a, k, j, i, factor * load(a, k, j, i))


@inline
def add_column(a: Stack, k: int, j: int, factor: float, m: int) -> None:
    """``a[k, j] += factor * a[k, m]``."""
    for i in range(0, a.shape[2], width(a)):
        store(a, k, j, i, load(a, k, j, i) + factor * load(a, k, m, i))


@inline
def vector_dot(a: Stack, b: Stack, k: int, start: int = 0) -> float:
    """⟨a[k], b[k]⟩ for stacks of vectors, from the entry `start` on."""
    sums = zeros(a)
    for i in range(start, a.shape[2], width(a)):
        sums += load(a, k, 0, i) * load(b, k, 0, i)
    return total(sums)


@inline
def set_vector(out: Stack, k: int, alpha: float, a: Stack, beta: float, b: Stack) -> None:
    """``out[k] = alpha * a[k] + beta * b[k]``, for stacks of vectors."""
    for i in range(0, a.shape[2], width(a)):
        store(out, k, 0, i, alpha * load(a, k, 0, i) + beta * load(b, k, 0, i))
