"""Whether a manifold still steps as the one that a kernel was written for."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from .base import Kernel
from .precision import full_precision

Shape = tuple[int, int]

METHODS = (
    *("egrad2rgrad", "inner", "component_inner", "proju", "projx", "transp"),
    *("retr", "retr_transp", "expmap", "expmap_transp"),
)


def is_builtin(attribute: Any) -> bool:
    """Whether geoopt, torch or this library defined the function, and not the user."""
    function = attribute.fget if isinstance(attribute, property) else attribute
    if function is object.__getattribute__:
        return True
    module = getattr(function, "__globals__", {}).get("__name__", "")
    return bool(module.startswith(("geoopt.", "rsgd_torch.", "torch.nn.")))


def agrees(kernel: type[Kernel], kind: type, arguments: tuple[float, ...], shape: Shape) -> bool:
    """Whether the kernel takes a few steps as ``kind(*arguments)`` does.

    They fail where geoopt's source was edited, or one of its functions stands in for another. A new
    thread has none of the caller's modes, such as fake tensors or a default device.
    """
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_probe, kernel, kind, arguments, shape).exception() is None


@torch.no_grad()
def _probe(kernel: type[Kernel], kind: type, arguments: tuple[float, ...], shape: Shape) -> None:
    """Raises unless a short step and a long one agree. The long one meets the ball's edge."""
    tolerances = {torch.float64: 1e-8, torch.float32: 2e-4}
    for dtype, lr in itertools.product(tolerances, (0.01, 1.0)):
        manifold = kind(*arguments).to(dtype)
        start, g, v = torch.arange(3 * math.prod(shape), dtype=dtype).square().sin().view(3, *shape)
        with full_precision(g), torch.jit.optimized_execution(False):
            x = manifold.projx(0.1 * start + 0.5 * torch.eye(*shape, dtype=dtype))
            d, v = manifold.proju(x, g), manifold.proju(x, v)
            ours, theirs = (
                [*each.retract(x, d, lr, v), each.descend(x, g, lr), each.second_moment(x, v)]
                for each in (kernel(manifold), Kernel(manifold))
            )
        # Only the edge depends on the type, and geoopt's float32 transport cancels there.
        pairs: list[Any] = list(zip(ours, theirs, strict=True))
        for one, other in pairs[: 1 if dtype.itemsize == 4 else 4]:
            if not torch.allclose(one, other, tolerances[dtype], tolerances[dtype]):
                raise ValueError(f"{kernel.__name__} does not step as {kind.__name__} does")
