"""Functions of stacks of small square matrices."""

import math

import numpy as np

from .jit import jit
from .products import add_product, inner_by_blocks, mix, product
from .stacks import Declined, Stack

# The largest defect, in units of machine epsilon, that counts as rounding.
_ROUNDING = 256
# Newton and Schulz's iteration converges below 1. Nearer to that, it is slow and loses accuracy.
_MAX_DISTANCE = 0.9


@jit
def blend(a: Stack, own: float, transposed: float, identity: float) -> Stack:
    """A multiple of A, plus one of Aᵀ, plus one of I."""
    out = np.empty(a.shape, a.dtype)
    for k in range(len(a)):
        for j in range(a.shape[1]):
            for i in range(a.shape[1]):
                out[k, j, i] = own * a[k, j, i] + transposed * a[k, i, j]
            out[k, j, j] += identity
    return out


@jit
def largest(a: Stack) -> float:
    """The stack's largest sum of magnitudes in a column, which bounds every eigenvalue."""
    most = 0.0
    for k in range(len(a)):
        for j in range(a.shape[1]):
            column = 0.0
            for i in range(a.shape[2]):
                column += abs(a[k, j, i])
            if not column <= most:
                most = column if column == column else math.inf
    return most


@jit
def eliminate(a: Stack, upwards: bool) -> bool:
    """In place. False if a pivot is not positive. `upwards` too, it gives the inverse."""
    for k in range(len(a)):
        for m in range(a.shape[1]):
            pivot = a[k, m, m]
            if not pivot > 0:
                return False
            a[k, m, m] = 1
            mix(a, k, m, 1 / pivot, a, 0.0, a, m)
            for j in range(0 if upwards else m, a.shape[1]):
                if j != m:
                    factor = a[k, j, m]
                    mix(a, k, j, 1.0, a, -factor, a, m)
                    if upwards:
                        a[k, j, m] = -factor * a[k, m, m]
    return True


def check_positive_definite(a: Stack) -> None:
    if not eliminate(a.copy(), False):
        raise Declined


def inverse(a: Stack) -> Stack:
    """For matrices with a positive definite symmetric part, which need no pivoting."""
    if not eliminate(result := a.copy(), True):
        raise Declined
    return result


def inverse_root(a: Stack, distance: float) -> Stack:
    """A^(-1/2), by Newton and Schulz's iteration. No eigenvalue is further from 1 than given."""
    if not distance <= _MAX_DISTANCE:
        raise Declined
    root, epsilon = blend(a, -0.5, 0.0, 1.5), epsilon_of(a)
    while (distance := distance**2 * (3 + distance) / 4) > epsilon:
        root = add_product(1.5, root, -0.5, root, product(root, product(a, root)))
    return root


@jit
def polish(matrix: Stack, epsilon: float) -> tuple[Stack, bool]:
    """X(I − E/2), for E = XᵀX − I, which undoes rounding; and whether E was no more than that."""
    error = blend(inner_by_blocks(matrix, matrix, True), 1.0, 0.0, -1.0)
    rounding = largest(error) <= _ROUNDING * epsilon * math.sqrt(matrix.shape[1])
    return add_product(1.0, matrix, -0.5, matrix, error), rounding


def epsilon_of(stack: Stack) -> float:
    return 2.0**-23 if stack.itemsize == 4 else 2.0**-52
