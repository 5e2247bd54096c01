"""Gradients compiled with Numba, for the CPU. Where there are none, the problems use torch."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

Kernel = Callable[..., Any]

# Sums may be reordered, which vectors need. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "nogil": True,
}
_REALS = {torch.float32: "float32", torch.float64: "float64"}
_WORK_A_THREAD = 15_000_000  # less does not repay its start


def is_wanted(like: Tensor) -> bool:
    return like.is_cpu and like.dtype in _REALS and os.environ.get("RSGD_COMPILED") != "0"


def kernel(module: str, name: str, like: Tensor) -> Kernel | None:
    """That function of `module` for `like`'s dtype, or None if torch must do the work."""
    return _compile(module, name, _REALS[like.dtype]) if is_wanted(like) else None


def columns(basis: Tensor, shape: tuple[int, int], multiple: int = 1) -> np.ndarray:
    """The columns of `basis` as contiguous rows, filled up to a `multiple` with rows of zeros."""
    if basis.shape != shape:
        raise ValueError(f"the basis must have the shape {shape}, got {tuple(basis.shape)}")
    rows = np.ascontiguousarray(basis.numpy().T)
    spare = -len(rows) % multiple
    return np.concatenate([rows, np.zeros((spare, shape[0]), rows.dtype)]) if spare else rows


def summed(
    add: Callable[[slice, np.ndarray], None], count: int, work: int, like: np.ndarray
) -> Tensor:
    """What `add` adds to zeros for all of ``range(count)``, transposed.

    Enough `work`, in multiplications, is shared among as many threads as torch may use. They end
    with the call, so none spins beside torch's, and none is lost in a fork.
    """
    threads = max(1, min(torch.get_num_threads(), work // _WORK_A_THREAD))
    shares = [slice(count * i // threads, count * (i + 1) // threads) for i in range(threads)]
    totals = [np.zeros(like.shape, like.dtype) for _ in shares]
    if threads == 1:
        add(shares[0], totals[0])
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            others = pool.map(add, shares[1:], totals[1:])
            add(shares[0], totals[0])
            for _, total in zip(others, totals[1:], strict=True):
                totals[0] += total
    return torch.from_numpy(totals[0].T)


@cache
def _compile(module: str, name: str, real: str) -> Kernel | None:
    """With one signature, so that arrays of any other dtype or layout are refused."""
    try:
        import numba
    except Exception:  # not always an ImportError; the optimizer warns of it
        return None
    if numba.config.DISABLE_JIT:
        return None
    loops = import_module(f".{module}", __package__)
    function, signature = getattr(loops, name), loops.SIGNATURES[name].format(real=real)
    with suppress(Exception):  # the cache is damaged, or no folder can hold it
        return numba.njit(signature, cache=True, **OPTIONS)(function)
    return numba.njit(signature, **OPTIONS)(function)
