"""A manifold's curvature as a number."""

from typing import Any

import torch

from ..._torch import own_tensors
from ..stereographic import largest_norm

_KNOWN: dict[Any, tuple[float, float]] = {}


def curvature_and_edge(manifold: Any, stored: torch.dtype) -> tuple[float, float]:
    """`manifold.k`, and the largest norm in a stereographic model of that curvature.

    Both are rounded as geoopt rounds them. That takes longer than a small step, so they are
    remembered by the value of the parameter that they come from.
    """
    tensors = own_tensors(manifold)
    name = "k" if "k" in tensors else "isp_c" if "isp_c" in tensors else "isp_k"
    key = name, tensors[name].item(), tensors[name].dtype, stored
    if (known := _KNOWN.get(key)) is None:
        if len(_KNOWN) > 1000:  # a learned curvature is new at each step
            _KNOWN.clear()
        k = manifold.k
        known = _KNOWN[key] = k.item(), largest_norm(k, stored).item()
    return known
