"""Catch the set-ups in which training would go wrong without a sign."""

import inspect
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._factors import promoted
from ..kernels.lookup import plain_kernel
from ..kernels.precision import HALF, full_precision

NO_MANIFOLD = (
    "None of the parameters given to {} has a manifold, so it is plain {} and nothing is "
    "constrained. load_state_dict(assign=True), .to('meta') and FSDP2's fully_shard replace a "
    "ManifoldParameter and drop its .manifold: wrap it again afterwards, or leave it out of them."
)
OFF_MANIFOLD = (
    "{} does not lie on its manifold, so its steps are not Riemannian ones. Start it at "
    "manifold.random(...), or call constrain on its module, or its proj_() under torch.no_grad()."
)

# By name, which also finds them in a project's own copy of geoopt.
_REAL_ONLY = frozenset(
    {
        *("BirkhoffPolytope", "Lorentz", "Sphere", "Stereographic", "SymmetricPositiveDefinite"),
        *("CanonicalStiefel", "EuclideanStiefel", "Grassmann"),
    }
)


def name_of(param: Tensor, groups: list[dict[str, Any]]) -> str:
    for number, group in enumerate(groups):
        for index, other in enumerate(group["params"]):
            if other is param:
                if "param_names" in group:
                    return f"parameter {group['param_names'][index]!r}"
                return f"parameter {index} of group {number}"
    return "a parameter"


def is_a_shard(optimizer: Optimizer) -> bool:
    """Whether another optimizer is building this one, as ZeRO does for one rank's parameters."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_varnames[:1] == ("self",):
            builder = frame.f_locals.get("self")
            if isinstance(builder, Optimizer) and builder is not optimizer:
                return True
        frame = frame.f_back
    return False


def unsupported(param: Tensor, slots: int) -> str | None:
    """Why a rule with so many slots cannot step this parameter, if it cannot."""
    if (kernel := plain_kernel(param)) is None:
        return None
    manifold = kernel.manifold
    if isinstance(manifold, type):
        return f"has the class {manifold.__name__} as its manifold: give it an instance"
    needs = [("egrad2rgrad",), ("retr",), ("retr_transp", "transp"), ("component_inner", "inner")]
    for names in needs[: 2 + slots]:
        if not any(callable(getattr(manifold, name, None)) for name in names):
            return (
                f"has {manifold!r} as its manifold, which has no method {' or '.join(names)}: "
                "give it a geoopt.Manifold, or an object with the same methods"
            )
    if hasattr(param, "placements"):
        return (
            "is a sharded DTensor, but a manifold step needs the whole point on each rank: "
            "keep it replicated, with DDP or fully_shard's ignored_params"
        )
    if param.is_complex():
        for part in manifold.modules() if isinstance(manifold, torch.nn.Module) else [manifold]:
            # A subclass with a gradient of its own is trusted to conjugate.
            owner = next((kind for kind in type(part).__mro__ if "egrad2rgrad" in vars(kind)), None)
            if owner and owner.__name__ in _REAL_ONLY and "egrad2rgrad" not in vars(part):
                return (
                    f"is complex, but {type(part).__name__} is a real manifold and its step would "
                    "leave it: use a real parameter, or a complex manifold such as Orthogonal"
                )
    return None


def is_off_manifold(param: Tensor) -> bool:
    """Whether the parameter is further from its manifold than rounding explains."""
    manifold: Any = getattr(param, "manifold", None)
    if manifold is None:
        return False
    tolerance = 5e-2 if param.dtype in HALF else 5e-3
    try:
        with full_precision(param):
            point = promoted(param.detach())
            if manifold.check_point_on_manifold(point, atol=tolerance, rtol=tolerance):
                return False
            # Far out on a hyperboloid, the nearest float32 point fails that check.
            rounding = 8 * torch.finfo(param.dtype).eps
            return not torch.allclose(manifold.projx(point), point, atol=0, rtol=rounding)
    except (AttributeError, RuntimeError, TypeError):  # no such check, or a tensor without values
        return False
