"""Step one bucket with its compiled kernel, where there is one that suits."""

import os
import warnings
from importlib import import_module
from itertools import chain
from typing import Any

import numpy as np
from torch import Tensor

from .._torch import dispatch_modes, without_subclass_lookup
from ..kernels import compiled
from ..kernels.base import Kernel
from ..kernels.compiled.stacks import Declined
from .rule import Group, Rule

# A larger gradient is left to torch's threads.
_MOST_NUMBERS = 2**20

_unavailable = False


def step_for(kernel: Kernel | None, grad: Tensor) -> "Step | None":
    if kernel is None or kernel.compiled is None or not grad.is_cpu or dispatch_modes():
        return None
    if _unavailable or os.environ.get("RSGD_COMPILED") == "0":
        return None
    if not 0 < grad.shape[grad.is_sparse :].numel() <= _MOST_NUMBERS:
        return None
    try:
        memory, module = (
            import_module(f"{compiled.__name__}.{name}") for name in ("memory", kernel.compiled)
        )
    except Exception as error:  # a broken install raises all sorts
        _give_up(error)
        return None
    _, rows, columns, _ = module.Kernel.layout(grad.shape)
    if rows * columns * min(rows, columns) > module.Kernel.most_work:
        return None
    return Step(kernel.manifold, module.Kernel, memory.Rows if grad.is_sparse else memory.Transfer)


class Step:
    """One bucket's compiled step, which keeps what it has learnt of the tensors' form."""

    def __init__(self, manifold: Any, kernel: Any, mover: Any) -> None:
        self._manifold, self._kernel, self._mover = manifold, kernel, mover
        self._transfer: Any = None

    @np.errstate(all="ignore")
    def attempt(self, roles: list[list[Tensor]], rule: Rule, age: int, group: Group) -> bool:
        """False, with nothing changed, if the step is left to torch. All is read, then written."""
        if _unavailable:
            return False
        tensors, transfer = list(chain(*roles)), self._transfer
        try:
            with without_subclass_lookup():
                if transfer is None or not transfer.fits(tensors):
                    transfer = self._transfer = self._mover(tensors, len(roles), self._kernel)
                grad, point, *slots = transfer.read(tensors)
                geometry = self._kernel(self._manifold, transfer.stored)
                results = rule.step(geometry, point, grad, slots, age, float(group["lr"]), group)
                transfer.write(tensors, results)
        except Declined:
            return False
        except import_module(f"{compiled.__name__}.jit").FAILURE as error:
            _give_up(error)
            return False
        return True


def _give_up(error: Exception) -> None:
    global _unavailable
    _unavailable = True
    warnings.warn(
        f"Numba cannot be used ({error}), so steps take the slower torch kernels. Install or "
        "upgrade numba, or set RSGD_COMPILED=0 to choose them without this warning.",
        stacklevel=2,
    )
