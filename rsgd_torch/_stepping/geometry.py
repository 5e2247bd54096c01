"""Which code steps a manifold: a tuned kernel, or the manifold's own methods."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import torch
from torch import Tensor

from .._geoopt import geoopt
from ..grassmann import Grassmann
from ..kernels import (
    grassmann,
    positive_definite,
    sphere,
    stereographic,
    stiefel_cayley,
    stiefel_geodesic,
    stiefel_qr,
)
from ..kernels.linalg import polish


class Geometry(Protocol):
    """What a step needs of a manifold. The modules in `kernels` have this form."""

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor: ...

    def retract(
        self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None
    ) -> tuple[Tensor, Tensor | None]: ...


class OwnMethods:
    """The plain step, and the ground truth for every kernel."""

    __slots__ = ("manifold",)

    def __init__(self, manifold: Any) -> None:
        self.manifold = manifold

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return self.manifold.egrad2rgrad(point, euclidean)

    def retract(
        self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        if carried is None:
            moved = self.manifold.retr(point, direction * -lr)
        else:
            moved, carried = self.manifold.retr_transp(point, direction * -lr, carried)
        if type(self.manifold) in _DRIFTING and is_unmodified(self.manifold):
            moved = polish(moved)
        return moved, carried


class Stereographic(OwnMethods):
    """A kernel that needs its manifold, for the curvature and for transport."""

    __slots__ = ("curvature",)

    def __init__(self, manifold: Any) -> None:
        self.manifold, self.curvature = manifold, manifold.k

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return stereographic.gradient(point, euclidean, self.curvature)

    def retract(
        self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        moved = stereographic.advance(point, direction, lr, self.curvature)
        return moved, None if carried is None else self.manifold.transp(point, moved, carried)


class PositiveDefinite:
    """A kernel that leaves transport to its manifold."""

    __slots__ = ("manifold",)

    def __init__(self, manifold: Any) -> None:
        self.manifold = manifold

    def gradient(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return positive_definite.gradient(point, euclidean)

    def retract(
        self, point: Tensor, direction: Tensor, lr: float, carried: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        moved = positive_definite.advance(point, direction, lr)
        return moved, None if carried is None else self.manifold.transp(point, moved, carried)


# All of these go by exact type, so that a subclass's overrides always run.
_KERNELS: dict[type, Geometry] = {
    geoopt.CanonicalStiefel: stiefel_cayley,
    geoopt.EuclideanStiefel: stiefel_qr,
    geoopt.EuclideanStiefelExact: stiefel_geodesic,
    geoopt.Sphere: sphere,
    Grassmann: grassmann,
}
_BOUND_KERNELS: dict[type, Callable[[Any], Geometry]] = {
    geoopt.PoincareBall: Stereographic,
    geoopt.SphereProjection: Stereographic,
    geoopt.Stereographic: Stereographic,
    geoopt.SymmetricPositiveDefinite: PositiveDefinite,
}
# Their retractions keep the rounding error of earlier steps.
_DRIFTING = frozenset({geoopt.CanonicalStiefel, geoopt.EuclideanStiefelExact})
# Their methods treat the points of a stack independently. Birkhoff's, for one, do not.
_STACKABLE = frozenset(
    {
        geoopt.Lorentz,
        geoopt.PoincareBall,
        geoopt.PoincareBallExact,
        geoopt.SphereExact,
        geoopt.SphereProjection,
        geoopt.SphereProjectionExact,
        geoopt.Stereographic,
        geoopt.StereographicExact,
        geoopt.SymmetricPositiveDefinite,
    }
)
_STOCK = _STACKABLE | {geoopt.BirkhoffPolytope}
_METHODS = frozenset({"egrad2rgrad", "proju", "projx", "retr", "retr_transp", "transp", "expmap"})


def is_unmodified(manifold: Any) -> bool:
    """Whether no method has been replaced on this instance."""
    return _METHODS.isdisjoint(manifold.__dict__)


def is_flat(manifold: Any) -> bool:
    return manifold is None or (type(manifold) is geoopt.Euclidean and is_unmodified(manifold))


def classify(manifold: Any, tuned: bool) -> tuple[Geometry | None, object]:
    """The geometry, None if flat; and what parameters must share to be stacked, None if barred."""
    if is_flat(manifold):
        return None, None
    kind = type(manifold)
    # A sphere with a projector is confined to a subspace.
    if tuned and is_unmodified(manifold) and manifold._buffers.get("projector") is None:
        if (kernel := _KERNELS.get(kind)) is not None:
            return kernel, kernel
        if kind in _STACKABLE and _has_fixed_curvature(manifold):
            return _BOUND_KERNELS.get(kind, OwnMethods)(manifold), manifold
    return OwnMethods(manifold), None


def untracked(geometry: Geometry) -> AbstractContextManager[Any]:
    """Skip autograd's bookkeeping, a tenth of a small step, unless the user's own code may run."""
    if type(geometry) is OwnMethods:
        manifold = geometry.manifold
        if not (type(manifold) in _STOCK and is_unmodified(manifold)):
            return nullcontext()
    return torch._C._AutoDispatchBelowADInplaceOrView()


def _has_fixed_curvature(manifold: Any) -> bool:
    """Whether the curvature, if there is one, is a single number that is not being learned."""
    return not [k for k in manifold._parameters.values() if k.requires_grad or k.dim()]
