"""Catch the set-ups in which training would go wrong without a sign."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._geoopt import geoopt
from ..grassmann import Grassmann
from .buckets import Bucket
from .precision import HALF, full_precision, promoted

NO_MANIFOLD = (
    "None of the parameters given to RSGD has a manifold, so it is plain SGD and nothing is "
    "constrained. load_state_dict(assign=True), .to('meta') and FSDP2's fully_shard replace a "
    "ManifoldParameter and drop its .manifold: wrap it again afterwards, or leave it out of them."
)

_REAL_ONLY = (
    geoopt.BirkhoffPolytope,
    geoopt.Lorentz,
    geoopt.Sphere,
    geoopt.Stereographic,
    geoopt.Stiefel,
    geoopt.SymmetricPositiveDefinite,
    Grassmann,
)


def checked_options(options: dict[str, Any]) -> dict[str, Any]:
    """A group's options, as plain values."""
    lr = options["lr"]
    rate = _checks.at_least("lr", lr.detach() if isinstance(lr, Tensor) else lr, 0)
    foreach = options["foreach"]
    checked: dict[str, Any] = {
        "lr": lr if isinstance(lr, Tensor) else rate,
        "stabilize": _checks.optional_integer("stabilize", options["stabilize"], 1),
        "foreach": None if foreach is None else _checks.flag("foreach", foreach),
    }
    for name in ("momentum", "dampening", "weight_decay"):
        checked[name] = _checks.at_least(name, options[name], 0)
    for name in ("nesterov", "maximize", "error_if_nonfinite"):
        checked[name] = _checks.flag(name, options[name])
    if checked["nesterov"] and (checked["momentum"] == 0 or checked["dampening"] != 0):
        raise ValueError("nesterov needs a momentum above 0 and a dampening of 0")
    return checked


def name_of(param: Tensor, groups: list[dict[str, Any]]) -> str:
    for number, group in enumerate(groups):
        for index, other in enumerate(group["params"]):
            if other is param:
                if "param_names" in group:
                    return f"parameter {group['param_names'][index]!r}"
                return f"parameter {index} of group {number}"
    return "a parameter"


def unsupported(param: Tensor) -> str | None:
    """Why RSGD cannot step this parameter, if it cannot."""
    manifold = getattr(param, "manifold", None)
    if manifold is None or type(manifold) is geoopt.Euclidean:
        return None
    if not isinstance(manifold, geoopt.Manifold):
        return f"has {manifold!r} as its manifold: give it an instance of geoopt.Manifold"
    if hasattr(param, "placements"):
        return (
            "is a sharded DTensor, but a manifold step needs the whole point on each rank: "
            "keep it replicated, with DDP or fully_shard's ignored_params"
        )
    if param.is_complex():
        for part in manifold.modules():
            # A subclass with a gradient of its own is trusted to conjugate.
            if isinstance(part, _REAL_ONLY) and part.egrad2rgrad.__module__.startswith(
                ("geoopt.", "rsgd_torch.")
            ):
                return (
                    f"is complex, but {part.name} is a real manifold and its step would leave "
                    "it: use a real parameter, or a manifold written for complex numbers"
                )
    return None


def off_manifold(bucket: Bucket) -> Tensor | None:
    """A parameter of the bucket that is further from its manifold than rounding explains."""
    params: list[Any] = bucket.params
    manifold = params[0].manifold
    if len(params) > 1 and _lies_on(manifold, torch.stack(params)):
        return None
    return next((param for param in params if not _lies_on(manifold, param)), None)


def _lies_on(manifold: Any, point: Tensor) -> bool:
    tolerance = 5e-2 if point.dtype in HALF else 5e-3
    try:
        with full_precision(point):
            point = promoted(point.detach())
            return bool(manifold.check_point_on_manifold(point, atol=tolerance, rtol=tolerance))
    except (RuntimeError, TypeError):  # a manifold without the check, or a tensor without values
        return True
