"""Geometry is computed in float32 or better, whatever the model runs in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._torch import TorchDispatchMode, tree_map_only

HALF = (torch.float16, torch.bfloat16)

_NOTHING = nullcontext()
_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
# The last four arrive whole only in inference mode.
_PRODUCTS = frozenset(
    getattr(torch.ops.aten, name)
    for name in "mm bmm mv addmm addmv addbmm baddbmm matmul einsum linear tensordot".split()  # noqa: SIM905
)


def rounds_products(tensor: Tensor) -> bool:
    """Whether float32 products on the tensor's device are set to round to TF32 or bfloat16."""
    if not (tensor.is_cpu or tensor.is_cuda):
        return False
    backend: Any = torch.backends.mkldnn if tensor.is_cpu else torch.backends.cuda
    return backend.matmul.fp32_precision not in ("none", "ieee")


def full_precision(tensor: Tensor, products: bool = True) -> AbstractContextManager[Any]:
    """A context without autocast on the tensor's device and, if asked, with exact `products`."""
    device = "cpu" if tensor.is_cpu else tensor.device.type
    context: AbstractContextManager[Any] = _NOTHING
    if device != "meta" and torch.is_autocast_enabled(device):
        context = torch.autocast(device, enabled=False)
    return _with_wide_products(context) if products and rounds_products(tensor) else context


@contextmanager
def _with_wide_products(context: AbstractContextManager[Any]) -> Iterator[None]:
    with context, _WideProducts():
        yield


class _WideProducts(TorchDispatchMode):
    """Takes single-precision products in double precision, in this thread alone.

    torch's own setting belongs to the whole process. Nor can a manifold be handed float64 points,
    since its buffers and its tolerances go by the type.
    """

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        narrow: list[torch.dtype] = []

        def widened(tensor: Tensor) -> Tensor:
            if tensor.dtype not in _WIDER:
                return tensor
            narrow.append(tensor.dtype)
            return tensor.to(_WIDER[tensor.dtype])

        if func.overloadpacket in _PRODUCTS and "out" not in (kwargs or ()):
            args = tree_map_only(Tensor, widened, args)
        result = func(*args, **(kwargs or {}))
        return result.to(narrow[0]) if narrow else result
