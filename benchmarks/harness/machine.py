"""The device, its clock, and the other ranks."""

import os
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib import metadata
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

import rsgd_torch

from ..console import is_first_rank
from ..errors import UserError

T = TypeVar("T")

# Ranks wait for the first to download. NCCL's own limit is ten minutes.
_PATIENCE = timedelta(hours=1)


def device_named(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise UserError(f"--device {name} names no device: use cpu, cuda or cuda:N") from None
    if device.type == "cpu":
        return device
    if device.type != "cuda":  # evaluation needs float64, and completion needs sparse products
        raise UserError(f"--device {name} is not supported by the benchmarks: use cpu or cuda")
    if device.index is not None and int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > 1:
        raise UserError(f"--device {name} would put all the ranks on one GPU: use --device cuda")
    index = int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
    if index >= (count := torch.cuda.device_count()):
        raise UserError(
            f"--device {name} needs GPU {index}, but torch finds {count}: use --device cpu"
        )
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


def now(device: torch.device) -> float:
    """The time at which the device has finished its queued work."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def versions() -> dict[str, Any]:
    return {
        "rsgd_torch": rsgd_torch.__version__,
        "torch": str(torch.__version__),
        "geoopt": metadata.version("geoopt"),
        "python": platform.python_version(),
        "platform": platform.platform(),
        "threads": torch.get_num_threads(),
        **({"gpu": torch.cuda.get_device_name()} if torch.cuda.is_initialized() else {}),
    }


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Join the other ranks, if torchrun started any."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield
        return
    if device.type == "cuda" and dist.is_nccl_available():
        dist.init_process_group("nccl", timeout=_PATIENCE, device_id=device)
    else:
        dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield
    finally:
        dist.destroy_process_group()


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def wait_for_ranks() -> None:
    if world_size() > 1:
        dist.barrier()


@contextmanager
def first_rank_first() -> Iterator[None]:
    """So that one rank downloads, and the others find the files."""
    if not is_first_rank():
        wait_for_ranks()
    yield
    if is_first_rank():
        wait_for_ranks()


def from_first_rank(value: T) -> T:
    box = [value]
    if world_size() > 1:
        dist.broadcast_object_list(box)
    return box[0]


def average_gradients(params: list[Tensor]) -> None:
    """In one flat buffer. NCCL refuses a strided tensor, and gloo adds up memory as it lies."""
    if (ranks := world_size()) > 1:
        gradients = [param.grad for param in params if param.grad is not None]
        flat = torch.cat([gradient.reshape(-1) for gradient in gradients])
        dist.all_reduce(flat.div_(ranks))
        for gradient, mean in zip(
            gradients, flat.split([g.numel() for g in gradients]), strict=True
        ):
            gradient.copy_(mean.view(gradient.shape))
