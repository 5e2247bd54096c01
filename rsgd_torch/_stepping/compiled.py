"""Step one bucket with its compiled kernel, where there is one that suits."""

import os
import traceback
import warnings
from itertools import chain
from pkgutil import resolve_name
from typing import Any

import numpy as np
from torch import Tensor

from .._torch import dispatch_modes, without_subclass_lookup
from ..kernels import compiled
from ..kernels.base import Kernel
from ..kernels.compiled import Declined
from .rule import Group, Rule, TensorLists

# A larger gradient is left to torch's threads.
_MOST_NUMBERS = 2**20

_unavailable = False


def step_for(kernel: Kernel | None, grad: Tensor) -> "Step | None":
    if kernel is None or kernel.compiled is None or not grad.is_cpu or dispatch_modes():
        return None
    if _unavailable or os.environ.get("RSGD_COMPILED") == "0":
        return None
    shape = grad.shape[1:] if grad.is_sparse else grad.shape
    if not 0 < shape.numel() <= _MOST_NUMBERS:
        return None
    try:
        kind = _imported(kernel.compiled)
        memory_kind = _imported("sparse:SparseMemory" if grad.is_sparse else "memory:Memory")
    except Exception as error:  # a broken or half-imported Numba raises all sorts
        _give_up(error)
        return None
    if len(shape) < kind.ndim:
        return None
    _, rows, columns, _ = kind.layout(shape)
    if rows * columns * min(rows, columns) > kind.most_work:
        return None
    return Step(kernel.manifold, kind, memory_kind)


class Step:
    """One bucket's compiled step, which `Buckets` makes again when a tensor's form changes."""

    def __init__(self, manifold: Any, kind: Any, memory_kind: Any) -> None:
        self._manifold, self._kind, self._memory_kind = manifold, kind, memory_kind
        self._memory: Any = None

    @np.errstate(all="ignore")
    def attempt(self, tensor_lists: TensorLists, rule: Rule, step_count: int, group: Group) -> bool:
        """False, with nothing changed, if the step is left to torch. All is read, then written."""
        if _unavailable:
            return False
        tensors, memory, lr = list(chain(*tensor_lists)), self._memory, float(group["lr"])
        try:
            with without_subclass_lookup():
                if memory is None:
                    memory = self._memory_kind(tensors, len(tensor_lists), self._kind)
                    self._memory = memory
                grad, point, *slots = memory.read(tensors)
                geometry = self._kind(self._manifold, memory.stored)
                memory.write(
                    tensors, rule.step(geometry, point, grad, slots, step_count, lr, group)
                )
        except Declined:
            return False
        except Exception as error:
            if not _is_the_compilers(error):
                raise
            _give_up(error)
            return False
        return True


def _imported(name: str) -> Any:
    return resolve_name(f"{compiled.__name__}.{name}")


def _is_the_compilers(error: Exception) -> bool:
    """Numba and LLVM raise errors of any class. Once compiled, a call has no frame of Numba's."""
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    )
    return any(module.startswith("numba.") for module in modules)


def _give_up(error: Exception) -> None:
    global _unavailable
    _unavailable = True
    warnings.warn(
        f"Numba cannot be used ({error}), so steps take the slower torch kernels. If a first step "
        "was interrupted, restart Python. Otherwise install or upgrade numba, or set "
        "RSGD_COMPILED=0 to choose the torch kernels without this warning.",
        stacklevel=2,
    )
