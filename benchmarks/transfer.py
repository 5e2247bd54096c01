"""Send a step's indices and weights to the device without waiting for it."""

import torch
from torch import Tensor


def upload(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Like ``tensor.to(device, dtype)``, which would wait for all the work queued on a GPU.

    The copy is queued from pinned memory, which torch's allocator keeps until it has been read. So
    an unpinned `tensor` may be overwritten at once. Whole data sets are better sent by ``to``.
    """
    tensor = tensor.to(dtype or tensor.dtype)
    if device.type == "cpu" or tensor.device.type != "cpu":
        return tensor.to(device)
    return tensor.contiguous().pin_memory().to(device, non_blocking=True)
