"""The default kernel, which is the ground truth for all others, and what they share."""

from typing import Any

import torch
from torch import Tensor

from .linalg import polish
from .precision import HALF, rounds_products

Moved = tuple[Tensor, Tensor | None]


class Kernel:
    """A geometry from the manifold's own methods. No method of a kernel writes to its arguments."""

    # Whether the manifold's methods may multiply matrices, and so need guarding against TF32.
    unguarded_products = True
    # The module in `compiled` that takes the same step.
    compiled: str | None = None

    def __init__(self, manifold: Any) -> None:
        self.manifold = manifold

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

    def add(self, a: Tensor, b: Tensor, scale: float) -> Tensor:
        return a.add(b, alpha=scale)

    def average(self, a: Tensor, b: Tensor, kept: float) -> Tensor:
        return a.lerp(b if b.dtype is a.dtype else b.to(a.dtype), 1 - kept)

    def over_root(self, a: Tensor, b: Tensor, eps: float) -> Tensor:
        return a / b.sqrt().add_(eps)

    def project(self, point: Tensor, carried: Tensor | None) -> Moved:
        """The point on the manifold, and the vector in its tangent space."""
        point = self.manifold.projx(point)
        return point, None if carried is None else self.manifold.proju(point, carried)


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
