"""Which code steps a manifold: a tuned kernel, or the manifold's own methods."""

from typing import Any, Protocol

from torch import Tensor

from .._geoopt import geoopt
from ..grassmann import Grassmann
from ..kernels import grassmann, sphere, stiefel_cayley, stiefel_geodesic, stiefel_qr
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


# All of these go by exact type, so that a subclass's overrides always run.
_KERNELS: dict[type, Geometry] = {
    geoopt.CanonicalStiefel: stiefel_cayley,
    geoopt.EuclideanStiefel: stiefel_qr,
    geoopt.EuclideanStiefelExact: stiefel_geodesic,
    geoopt.Sphere: sphere,
    Grassmann: grassmann,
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
_METHODS = frozenset({"egrad2rgrad", "proju", "projx", "retr", "retr_transp", "transp", "expmap"})


def is_unmodified(manifold: Any) -> bool:
    """Whether no method has been replaced on this instance."""
    return _METHODS.isdisjoint(manifold.__dict__)


def is_flat(manifold: Any) -> bool:
    return manifold is None or (type(manifold) is geoopt.Euclidean and is_unmodified(manifold))


def kernel_for(manifold: Any) -> Geometry | None:
    kernel = _KERNELS.get(type(manifold))
    if kernel is None or not is_unmodified(manifold):
        return None
    return None if manifold._buffers.get("projector") is not None else kernel


def is_stackable(manifold: Any) -> bool:
    """Whether points may be stacked: the curvature is one number, and is not being learned."""
    if type(manifold) not in _STACKABLE or not is_unmodified(manifold):
        return False
    for curvature in manifold._parameters.values():
        if curvature.requires_grad or curvature.dim():
            return False
    return manifold._buffers.get("projector") is None
