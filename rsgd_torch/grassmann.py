"""The Grassmann manifold, for geoopt."""

from typing import Any

import torch
from torch import Tensor

from ._geoopt import geoopt
from .kernels.linalg import householder, polar

__all__ = ["Grassmann"]


class Grassmann(geoopt.Manifold):
    """The r-dimensional subspaces of ℝⁿ, each held as an orthonormal basis of shape (..., n, r).

    A tangent vector at X is a matrix U with XᵀU = 0, and the metric is tr(UᵀV). The retraction is
    the polar factor of X + U, and transport is projection. A loss on this manifold must depend on
    the span of the basis alone.

    >>> manifold = Grassmann()
    >>> x_axis, y_axis = torch.eye(2).split(1, dim=1)
    >>> manifold.dist(x_axis, y_axis)
    tensor(1.5708)
    """

    name = "Grassmann"
    ndim = 2
    reversible = False

    # The short argument names are geoopt's: it passes them by keyword.

    def projx(self, x: Tensor) -> Tensor:
        return polar(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (x.mT @ u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, u)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        product, _ = torch.broadcast_tensors(u * (u if v is None else v), x)
        return product.sum((-2, -1), keepdim=keepdim)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(x + u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the geodesic: X·cos(√UᵀU) + U·sinc(√UᵀU)."""
        # One matrix exponential holds both factors, and stays differentiable at U = 0. Scaling
        # its blocks to a like size keeps a long step accurate.
        scale = torch.linalg.matrix_norm(u.detach(), keepdim=True).clamp(min=1)
        u = u / scale
        gram = u.mT @ u
        zero = torch.zeros_like(gram)
        identity = torch.diag_embed(torch.ones_like(gram[..., 0]))
        generator = torch.cat([torch.cat([zero, -gram], -1), torch.cat([identity, zero], -1)], -2)
        rank = x.shape[-1]
        cosine, sine = torch.linalg.matrix_exp(scale * generator)[..., :rank].split(rank, -2)
        return self.projx(x @ cosine + u @ sine)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The shortest tangent vector at `x` whose geodesic reaches the span of `y`."""
        left, cosines, right = torch.linalg.svd(x.mT @ y)
        normal = self.proju(x, y @ right.mT)
        angles = torch.atan2(torch.linalg.vector_norm(normal, dim=-2), cosines)
        return (normal / torch.sinc(angles / torch.pi).unsqueeze(-2)) @ left.mT

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The 2-norm of the principal angles."""
        # From sines and cosines together: the arc cosine alone loses small angles.
        cosines = torch.linalg.svdvals(x.mT @ y)
        sines = torch.linalg.svdvals(self.proju(x, y)).flip(-1)
        distance: Tensor = torch.linalg.vector_norm(torch.atan2(sines, cosines), dim=-1)
        return distance[..., None, None] if keepdim else distance

    def random(self, *size: Any, dtype: Any = None, device: Any = None) -> Tensor:
        """A uniformly distributed subspace."""
        shape = self._shape(size)
        point = householder(torch.randn(shape, dtype=dtype, device=device))
        return geoopt.ManifoldTensor(point, manifold=self)

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: Any = 42) -> Tensor:
        """The span of the first r axes."""
        shape = self._shape(size)
        axes = torch.eye(shape[-2], shape[-1], dtype=dtype, device=device)
        return geoopt.ManifoldTensor(axes.expand(shape).clone(), manifold=self)

    def _shape(self, size: tuple[Any, ...]) -> tuple[int, ...]:
        shape = tuple(geoopt.utils.size2shape(*size))
        self._assert_check_shape(shape, "x")
        return shape

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        if len(shape) < 2 or shape[-1] > shape[-2]:
            return False, f"`{name}` must have the shape (..., n, r), r <= n; got {tuple(shape)}"
        return True, None

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        if torch.allclose(x.mT @ x, identity, atol=atol, rtol=rtol):
            return True, None
        return False, f"the columns of `x` are not orthonormal (atol={atol}, rtol={rtol})"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        overlap = x.mT @ u
        if torch.allclose(overlap, torch.zeros_like(overlap), atol=atol, rtol=rtol):
            return True, None
        return False, f"`u` is not orthogonal to `x` (atol={atol}, rtol={rtol})"
