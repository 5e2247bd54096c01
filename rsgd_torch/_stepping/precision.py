"""Geometry is computed in float32 or better, whatever the model runs in."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

HALF = (torch.float16, torch.bfloat16)

_NOTHING = nullcontext()


def promoted(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in HALF else tensor


def full_precision(tensor: Tensor) -> AbstractContextManager[Any]:
    """A context without autocast on the tensor's device."""
    device = "cpu" if tensor.is_cpu else tensor.device.type
    if device != "meta" and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return _NOTHING


def working_dtype(tensor: Tensor, multiplies_matrices: bool) -> torch.dtype:
    """The type to step in: float64 where float32 products are set to round to TF32 or bfloat16."""
    dtype = torch.float32 if tensor.dtype in HALF else tensor.dtype
    if multiplies_matrices and dtype is torch.float32 and (tensor.is_cpu or tensor.is_cuda):
        backend: Any = torch.backends.mkldnn if tensor.is_cpu else torch.backends.cuda
        if backend.matmul.fp32_precision not in ("none", "ieee"):
            return torch.float64
    return dtype
