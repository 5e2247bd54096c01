"""Every private switch of torch's that the library uses. Look here when a new torch breaks it."""

import ctypes
import os
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks
from torch.utils._pytree import tree_map_only

__all__ = ["tree_map_only"]

F = TypeVar("F", bound=Callable[..., Any])

# Each of these three saves a tenth of a small step, or more.
set_grad_enabled = torch._C._set_grad_enabled
without_autograd_bookkeeping = torch._C._AutoDispatchBelowADInplaceOrView
without_subclass_lookup = torch._C.DisableTorchFunctionSubclass

increment_version = torch._C._increment_version
untraced = torch._disable_dynamo  # the public form imports the compiler, which takes a second
dispatch_modes = torch._C._len_torch_dispatch_stack
is_profiling = torch.autograd._profiler_enabled
add_to_each, scale_each = torch._foreach_add_, torch._foreach_mul_
copy_each = torch._foreach_copy_
multiply_each = torch._foreach_mul
fused_adam, fused_adamw = torch._fused_adam_, torch._fused_adamw_
sparse_indices, sparse_values = Tensor._indices, Tensor._values  # without coalescing

# oneDNN's float32 product. torch ships it, but sends its own products to MKL.
onednn_linear = (
    getattr(torch.ops.mkldnn, "_linear_pointwise", None)
    if torch.backends.mkldnn.is_available() and torch.backends.mkl.is_available()
    else None
)


def is_ordinary(kind: type[Tensor]) -> bool:
    """Whether such a tensor holds its own values, as a fake or a distributed one does not."""
    return kind.__torch_dispatch__ is Tensor.__torch_dispatch__


def can_fuse(tensor_lists: list[list[Tensor]]) -> bool:
    """Whether a fused step may take these. It walks through their memory, and checks nothing."""
    first = tensor_lists[0][0]
    with without_subclass_lookup():
        if not (first.is_floating_point() and (first.is_cpu or first.is_cuda)):
            return False
        place = first.dtype, first.device
        for tensors in zip(*tensor_lists, strict=True):
            for each in tensors:
                has_memory = is_ordinary(type(each)) or type(each) is torch._subclasses.FakeTensor
                if not has_memory or (each.dtype, each.device) != place:
                    return False
            if not _are_dense_alike(tensors):
                return False
    return True


def _are_dense_alike(tensors: tuple[Tensor, ...]) -> bool:
    if any(each.layout is not torch.strided or each.shape != tensors[0].shape for each in tensors):
        return False
    if all(map(Tensor.is_contiguous, tensors)):
        return True
    same_strides = len(set(map(Tensor.stride, tensors))) == 1
    return same_strides and tensors[0].is_contiguous(memory_format=torch.channels_last)


def guard(tensors: list[Tensor]) -> Callable[..., bool]:
    """A test of whether other tensors have the class, type, device, shape and strides of these.

    It is the compiler's guard, which costs as much as reading one of those from Python. For
    tensors that it cannot describe, the test always fails.
    """
    with suppress(AttributeError, RuntimeError, TypeError):
        if all(is_ordinary(type(each)) and each.layout is torch.strided for each in tensors):
            guards: Any = torch._C._dynamo.guards.TensorGuards
            return guards(*tensors, dynamic_dims_sizes=None, dynamic_dims_strides=None).check
    return lambda *_: False


_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_parallel = None  # what ``#pragma omp parallel`` calls, in torch's own copy of OpenMP
with suppress(AttributeError, OSError):
    _PARALLEL = ctypes.CFUNCTYPE(None, _TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    # A forked process would wait for ever for its parent's threads.
    os.register_at_fork(after_in_child=lambda: globals().update(_parallel=None))
    _parallel = _PARALLEL(("GOMP_parallel", ctypes.CDLL(torch._C.__file__)))


def on_threads(work: Callable[[], None], most: int) -> None:
    """Call `work` on up to `most` of torch's threads at once, and raise the first error.

    They spin for some milliseconds after each parallel operation, such as those of a backward pass.
    So they start at once, where a thread of our own would have to compete with them for a core.
    """
    errors: list[BaseException] = []
    threads = torch.get_num_threads()
    if _parallel is not None and min(most, threads) > 1:
        places = iter(range(threads))

        def task(_: object) -> None:
            try:
                if next(places) < most:  # OpenMP would end the threads that a smaller team omits
                    work()
            except BaseException as error:
                errors.append(error)

        _parallel(_TASK(task), None, threads, 0)
        if errors:
            raise errors[0]
    else:
        work()


def own_tensors(module: Any) -> dict[str, Any]:
    """A module's parameters and buffers, without its children's. The public way is slow."""
    return {**module._parameters, **module._buffers}


def with_hooks(step: F) -> F:
    """torch's wrapper of `Optimizer.step`, less its profiler record when nothing profiles.

    That record costs as much as a small compiled step.
    """
    wrapped = Optimizer.profile_hook_step(step)

    @wraps(step)
    def hooked(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or is_profiling():
            return wrapped(*args, **kwargs)
        if _global_optimizer_pre_hooks or _global_optimizer_post_hooks:
            return wrapped(*args, **kwargs)
        optimizer = args[0]
        for hook in optimizer._optimizer_step_pre_hooks.values():
            if (replaced := hook(optimizer, args, kwargs)) is not None:
                if not (isinstance(replaced, tuple) and len(replaced) == 2):
                    raise RuntimeError(f"{hook} must return None or (args, kwargs), not {replaced}")
                args, kwargs = replaced
        loss = step(*args, **kwargs)
        for hook in optimizer._optimizer_step_post_hooks.values():
            hook(optimizer, args, kwargs)
        return loss

    cast(Any, hooked).hooked = True  # or torch would wrap it again
    return cast(F, hooked)
