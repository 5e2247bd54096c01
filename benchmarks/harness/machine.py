"""The device, its clock, and the other ranks."""

import os
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

import rsgd_torch

from ..console import is_first_rank
from ..errors import UserError

T = TypeVar("T")


def device_named(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise UserError(f"--device {name} names no device: use cpu, cuda or cuda:N") from None
    if device.type == "cpu":
        return device
    if device.type != "cuda":  # evaluation needs float64, and completion needs sparse products
        raise UserError(f"--device {name} is not supported by the benchmarks: use cpu or cuda")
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
    }


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Join the other ranks, if torchrun started any."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield
        return
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield
        dist.barrier()
    finally:
        dist.destroy_process_group()


def world_size() -> int:
    return dist.get_world_size() if dist.is_initialized() else 1


@contextmanager
def first_rank_first() -> Iterator[None]:
    """So that one rank downloads, and the others find the files."""
    if world_size() > 1 and not is_first_rank():
        dist.barrier()
    yield
    if world_size() > 1 and is_first_rank():
        dist.barrier()


def from_first_rank(value: T) -> T:
    box = [value]
    if world_size() > 1:
        dist.broadcast_object_list(box)
    return box[0]


def average_gradients(params: list[Tensor]) -> None:
    if (ranks := world_size()) > 1:
        for param in params:
            if param.grad is not None:
                dist.all_reduce(param.grad.div_(ranks))
