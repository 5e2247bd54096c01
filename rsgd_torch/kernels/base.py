"""The default kernel, which is the ground truth for all others, and what they share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._geoopt import geoopt
from ..grassmann import Grassmann
from ..orthogonal import Orthogonal
from . import decay
from .linalg import polish
from .precision import HALF, rounds_products

Moved = tuple[Tensor, Tensor | None]

_ENTRYWISE = Orthogonal, geoopt.Stiefel, Grassmann, geoopt.Sphere


class Kernel:
    """A geometry from the manifold's own methods. No method of a kernel writes to its arguments."""

    # Whether the manifold's methods may multiply matrices, and so need guarding against TF32.
    unguarded_products = True
    # The module in `compiled` that takes the same step.
    compiled: str | None = None

    def __init__(self, manifold: Any) -> None:
        self.manifold = manifold

    @property
    def entrywise(self) -> bool:
        return isinstance(self.manifold, _ENTRYWISE)

    def family(self) -> object:
        """What parameters must have in common to be stacked. None keeps them apart."""
        return None

    def working_dtype(self, point: Tensor) -> torch.dtype:
        return torch.float32 if point.dtype in HALF else point.dtype

    def arranged(self, tensor: Tensor, shape: torch.Size) -> Tensor:
        """A parameter of `shape`, or a stack of them, in the form that the other methods take."""
        return tensor

    def restored(self, tensor: Tensor, shape: torch.Size) -> Tensor:
        """The inverse of `arranged`, up to a reshape."""
        return tensor

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        # A copy, because some manifolds write to the gradient that they are given.
        return self.manifold.egrad2rgrad(point, euclidean.clone())

    def second_moment(self, point: Tensor, tangent: Tensor) -> Tensor:
        if not hasattr(self.manifold, "component_inner"):
            return self.squared_lengths(point, tangent)
        squares = self.manifold.component_inner(point, tangent).real
        if squares.shape == (*point.shape[:-2], 1) and getattr(self.manifold, "ndim", 0) == 2:
            return squares.unsqueeze(-1)  # geoopt's Siegel manifolds keep one dimension of two
        return squares

    def squared_lengths(self, point: Tensor, tangent: Tensor) -> Tensor:
        # Without keepdim, geoopt's stereographic models pair each point with every point's tangent.
        return self.manifold.inner(point, tangent, tangent, keepdim=True).real

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        step = direction * -lr
        if carried is None:
            return self.manifold.retr(point, step), None
        if hasattr(self.manifold, "retr_transp"):
            return self.manifold.retr_transp(point, step, carried)
        moved = self.manifold.retr(point, step)
        return moved, self.manifold.transp(point, moved, carried)

    def descend(self, point: Tensor, euclidean: Tensor, lr: float) -> Tensor:
        return self.retract(point, self.gradient(point, euclidean), lr, None)[0]

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        if not isinstance(self.manifold, geoopt.Stiefel):
            return self.manifold.proju(point, vector.clone())
        inside = point.mH @ vector  # the canonical Stiefel's proju is no projection
        return vector - point @ ((inside + inside.mH) / 2)

    def move(self, point: Tensor, vector: Tensor, lr: float) -> Tensor:
        direction = self.tangent(point, vector)
        if isinstance(self.manifold, geoopt.CanonicalStiefel):
            excess = 1 - 1 / _turning_speed(self.manifold, point)
            direction = direction - point @ (point.mH @ direction) * excess
        return self.retract(point, direction, lr, None)[0]

    def outward(self, point: Tensor) -> Tensor:
        if decay.is_unbounded(self.manifold):
            return decay.outward(self.manifold, point)
        return self.gradient(point, point)

    def add(self, a: Tensor, b: Tensor, scale: float) -> Tensor:
        return a.add(b, alpha=scale)

    def average(self, a: Tensor, b: Tensor, kept: float) -> Tensor:
        return a.lerp(b if b.dtype is a.dtype else b.to(a.dtype), 1 - kept)

    def average_squares(self, a: Tensor, b: Tensor, kept: float) -> Tensor:
        if b.is_complex():
            return _by_parts(self.average_squares, a, b, kept)
        return (a * kept).addcmul_(b, b, value=1 - kept)

    def maximum(self, a: Tensor, b: Tensor) -> Tensor:
        return _by_parts(torch.maximum, a, b) if b.is_complex() else torch.maximum(a, b)

    def over_root(self, a: Tensor, b: Tensor, eps: float) -> Tensor:
        if b.is_complex():
            return _by_parts(self.over_root, a, b, eps)
        return a / b.sqrt().add_(eps)

    def project(self, point: Tensor, carried: Tensor | None) -> Moved:
        """The point on the manifold, and the vector in its tangent space."""
        point = self.manifold.projx(point)
        return point, None if carried is None else self.manifold.proju(point, carried)


def _by_parts(function: Callable[..., Tensor], a: Tensor, b: Tensor, *args: float) -> Tensor:
    return torch.complex(function(a.real, b.real, *args), function(a.imag, b.imag, *args))


def _turning_speed(manifold: Any, like: Tensor) -> Tensor | int:
    """How far a canonical Stiefel's `retr` goes along XΩ, over how far it goes out of X's span.

    geoopt's Cayley map goes twice as far, and a true retraction, as a subclass may have, as far.
    """
    if getattr(manifold.retr, "__func__", None) is geoopt.CanonicalStiefel.retr:
        return 2
    x = torch.eye(3, 2, dtype=like.dtype, device=like.device)
    below = torch.ones_like(x).tril(-1)
    y = manifold.retr(x, (below - x @ below.mT @ x) / 100).real
    return (y[1, 0] / y[2, 0]).round().nan_to_num(1).clamp(1, 2)


class Polished(Kernel):
    """The methods of a Stiefel manifold whose retraction keeps earlier steps' rounding error."""

    def retract(self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None) -> Moved:
        moved, carried = super().retract(point, direction, lr, carried)
        return polish(moved), carried


class Pointwise(Kernel):
    """Methods that treat each vector of a stack by itself, as Birkhoff's, for one, do not."""

    unguarded_products = False

    def family(self) -> object:
        return self.manifold


class MatrixKernel(Kernel):
    """A kernel that takes one n×r matrix or a stack of them, and needs nothing of its manifold."""

    unguarded_products = False

    def family(self) -> object:
        return type(self)

    def working_dtype(self, point: Tensor) -> torch.dtype:
        dtype = super().working_dtype(point)
        return torch.float64 if dtype is torch.float32 and rounds_products(point) else dtype

    def arranged(self, tensor: Tensor, shape: torch.Size) -> Tensor:
        return tensor.flatten(0, -3) if tensor.dim() > 3 else tensor

    def second_moment(self, point: Tensor, tangent: Tensor) -> Tensor:
        return (tangent * tangent).sum((-2, -1), keepdim=True)

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        return self.gradient(point, vector)

    def move(self, point: Tensor, vector: Tensor, lr: float) -> Tensor:
        return self.descend(point, vector, lr)
