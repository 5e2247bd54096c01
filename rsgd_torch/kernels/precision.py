"""Geometry is computed in float32 or better, whatever the model runs in."""

import threading
from typing import Any

import torch
from torch import Tensor

HALF = (torch.float16, torch.bfloat16)

_BACKENDS: dict[str, Any] = {
    "cpu": torch.backends.mkldnn.matmul,  # type: ignore[attr-defined]
    "cuda": torch.backends.cuda.matmul,
}
_EXACT = ("none", "ieee")

Settings = tuple[str | None, list[str]]  # the overall precision of products, and each backend's


class full_precision:
    """A context without autocast on the tensor's device, and without TF32 or bfloat16 products.

    torch's setting for products belongs to the whole process. So other threads' products are exact
    meanwhile, and the last thread to leave puts the user's setting back.
    """

    _lock = threading.Lock()
    _inside = 0
    _saved: Settings | None = None

    def __init__(self, tensor: Tensor) -> None:
        self._device = "cpu" if tensor.is_cpu else tensor.device.type

    def __enter__(self) -> None:
        shared, backend = full_precision, _BACKENDS.get(self._device)
        with shared._lock:
            if shared._saved is None and backend and backend.fp32_precision not in _EXACT:
                shared._saved = _make_exact()
            shared._inside += 1
        self._autocast = self._device != "meta" and torch.is_autocast_enabled(self._device)
        if self._autocast:
            torch.set_autocast_enabled(self._device, False)

    def __exit__(self, *error: object) -> None:
        if self._autocast:
            torch.set_autocast_enabled(self._device, True)
        shared = full_precision
        with shared._lock:
            shared._inside -= 1
            if shared._saved is not None and not shared._inside:
                _restore(shared._saved)
                shared._saved = None


def widest(tensor: Tensor) -> Tensor:
    """The tensor in the most precise type that its device has."""
    return tensor if tensor.is_mps else tensor.double()


def _make_exact() -> Settings:
    """torch has an overall switch and one for each backend, and raises where they disagree."""
    own = [backend.fp32_precision for backend in _BACKENDS.values()]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # the user set the backends' alone
        for backend in _BACKENDS.values():
            backend.fp32_precision = "ieee"
        return None, own
    torch.set_float32_matmul_precision("highest")
    return overall, own


def _restore(settings: Settings) -> None:
    overall, own = settings
    if overall is not None:
        torch.set_float32_matmul_precision(overall)
    for backend, precision in zip(_BACKENDS.values(), own, strict=True):
        backend.fp32_precision = "none"  # which inherits from torch.backends.fp32_precision
        if backend.fp32_precision != precision:
            backend.fp32_precision = precision
