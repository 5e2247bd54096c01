"""Which kernel steps which manifold."""

from collections.abc import Callable
from functools import cache, lru_cache
from importlib import metadata
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from .._geoopt import geoopt
from .._torch import own_tensors
from ..grassmann import Grassmann
from ..orthogonal import Orthogonal
from . import lorentz
from .base import Kernel, Pointwise, Polished
from .grassmann import GrassmannPolar
from .orthogonal import OrthogonalQR
from .positive_definite import PositiveDefinite
from .sphere import Sphere
from .stereographic import Stereographic
from .stiefel_cayley import StiefelCayley
from .stiefel_geodesic import StiefelGeodesic
from .stiefel_qr import StiefelQR


class Entry(NamedTuple):
    """A manifold's kernel, and that of its plain step. None stands for flat space."""

    tuned: type[Kernel] | None
    plain: type[Kernel] | None = Kernel


_GEOOPT = {
    "BirkhoffPolytope": Entry(Kernel),
    "CanonicalStiefel": Entry(StiefelCayley, Polished),
    "Euclidean": Entry(None, None),
    "EuclideanStiefel": Entry(StiefelQR),
    "EuclideanStiefelExact": Entry(StiefelGeodesic, Polished),
    "Lorentz": Entry(lorentz.Lorentz, lorentz.Rebuilt),
    "PoincareBall": Entry(Stereographic),
    "PoincareBallExact": Entry(Pointwise),
    "Sphere": Entry(Sphere),
    "SphereExact": Entry(Pointwise),
    "SphereProjection": Entry(Stereographic),
    "SphereProjectionExact": Entry(Pointwise),
    "Stereographic": Entry(Stereographic),
    "StereographicExact": Entry(Pointwise),
    "SymmetricPositiveDefinite": Entry(PositiveDefinite),
}
_OURS = {Grassmann: Entry(GrassmannPolar), Orthogonal: Entry(OrthogonalQR)}

CURVATURES = ("k", "isp_c", "isp_k")
# Every attribute that a step reaches on those manifolds. A manifold that replaces one is its own.
REACHED = frozenset(
    {
        *("egrad2rgrad", "inner", "component_inner", "proju", "projx", "transp"),
        *("retr", "retr_transp", "expmap", "expmap_transp", "c", "projector", *CURVATURES),
        *("_amat", "_transp_follow_one", "_project_on_subspace", "__getattr__", "__getattribute__"),
    }
)


def classify(manifold: Any, tuned: bool) -> tuple[Kernel | None, bool]:
    """The kernel, None for flat space; and whether it runs none of the user's own code."""
    if manifold is None:
        return None, True
    if (entry := entry_of(manifold)) is None:
        return Kernel(manifold), False
    kind = entry.tuned if tuned and _is_uniform(manifold) else entry.plain
    return None if kind is None else kind(manifold), True


def plain_kernel(param: Any) -> Kernel | None:
    return classify(getattr(param, "manifold", None), tuned=False)[0]


def entry_of(manifold: Any) -> Entry | None:
    """Its entry in the table, if it is certain to step as that entry's manifold does."""
    kind: Any = type(manifold)
    if (stock := _stock(kind)) is None:
        return None
    entry, read, originals = stock
    return entry if read(kind) == originals and REACHED.isdisjoint(manifold.__dict__) else None


def has_rows(manifold: Any, dimensions: int) -> bool:
    """Whether each row of such a parameter is a point, or several, and can move by itself."""
    if manifold is None:
        return dimensions > 0
    ndim = getattr(manifold, "ndim", None)
    return ndim is not None and dimensions > ndim and not isinstance(manifold, Orthogonal)


def _is_uniform(manifold: Any) -> bool:
    """Not a sphere that is confined to a subspace, nor a model with a curvature for each point."""
    for name, tensor in own_tensors(manifold).items():
        if name in REACHED and tensor is not None and tensor.shape not in ((), (1,)):
            return False
    return True


@lru_cache(256)
def _stock(kind: type) -> tuple[Entry, Callable[[type], Any], Any] | None:
    """The entry of the class that this one derives from, and how to see that it is unchanged."""
    table = _table()
    base = next((each for each in kind.__mro__ if each in table), None)
    if base is None:
        return None
    names = [name for name in REACHED if hasattr(base, name)]
    read = attrgetter(*names)
    added = any(hasattr(kind, name) for name in REACHED.difference(names))
    if added or not all(map(_is_original, read(base))):
        return None
    return table[base], read, read(base)


def _is_original(attribute: Any) -> bool:
    """Whether a stock class still has its own method, and not one that was patched in."""
    function = attribute.fget if isinstance(attribute, property) else attribute
    if function is object.__getattribute__:
        return True
    module = getattr(function, "__globals__", {}).get("__name__", "")
    return bool(module.startswith(("geoopt.", "rsgd_torch.", "torch.nn.")))


@cache
def _table() -> dict[type, Entry]:
    """A folder named geoopt in the user's tree hides the installed one, and may differ from it."""
    try:
        installed = metadata.distribution("geoopt").locate_file("geoopt/__init__.py")
        genuine = Path(str(installed)).samefile(geoopt.__file__)
    except (metadata.PackageNotFoundError, OSError):
        genuine = False
    return _OURS | {getattr(geoopt, name): entry for name, entry in _GEOOPT.items() if genuine}
