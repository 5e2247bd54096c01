"""The sampler on large data sets, and a network's memory as its batch grows."""

import time
from collections.abc import Iterator

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from rsgd_torch import ExponentialGrowth, IncreasingBatchSampler, tensor_loader

from .measure import Bench, Row, in_new_process, peak_megabytes, race, ratio

_BATCH = 1000


def rows(bench: Bench) -> Iterator[Row]:
    cases = [(10**6, False), (10**7, False), (10**9, True)]
    for size, replacement in cases[:1] if bench.quick else cases:
        yield in_new_process(_draw, size, replacement)


def loader_rows(bench: Bench) -> Iterator[Row]:
    """Drawing and fetching a batch of narrow rows and labels, where overhead is all the cost."""
    size = 100 if bench.quick else 60_000
    tensors = torch.randn(size, 16, device=bench.device), torch.arange(size, device=bench.device)
    for batch in (32,) if bench.quick else (32, 1024, 32_768):
        ours, theirs = (IncreasingBatchSampler(range(size), batch, 10**9) for _ in range(2))
        rivals = {
            "ours": iter(tensor_loader(*tensors, batch_sampler=ours)).__next__,
            "stock": iter(DataLoader(TensorDataset(*tensors), batch_sampler=theirs)).__next__,
        }
        seconds = race(rivals, bench)
        yield {
            "batch": batch,
            "tensor_loader (µs)": seconds["ours"] * 1e6,
            "DataLoader (µs)": seconds["stock"] * 1e6,
            "ratio": ratio(seconds["stock"], seconds["ours"]),
        }


def micro_batch_rows(bench: Bench) -> Iterator[Row]:
    for micro_batch_size in (8,) if bench.quick else (256, None):
        yield in_new_process(_grow, 8 if bench.quick else 256, micro_batch_size)


def _draw(size: int, replacement: bool) -> Row:
    steps = min(size, 10**7) // _BATCH
    before, started = peak_megabytes(), time.perf_counter()
    drawn = sum(
        map(len, IncreasingBatchSampler(range(size), _BATCH, steps, replacement=replacement))
    )
    return {
        "N": size,
        "replacement": "yes" if replacement else "no",
        "indices drawn": drawn,
        "seconds": time.perf_counter() - started,
        "rise in peak (MB)": peak_megabytes() - before,
    }


def _grow(first: int, micro_batch_size: int | None) -> Row:
    """On the CPU, whose memory is what the operating system reports."""
    data = torch.randn(4096, 784)
    model = nn.Sequential(nn.Linear(784, 1024), nn.ReLU(), nn.Linear(1024, 10))
    sampler = IncreasingBatchSampler(
        data, ExponentialGrowth(first, 3, 1), 6, replacement=True, micro_batch_size=micro_batch_size
    )
    row: Row = {"micro_batch_size": micro_batch_size}
    for step in sampler.steps(tensor_loader(data, batch_sampler=sampler)):
        model.zero_grad()
        for (batch,), weight in step:
            (weight * model(batch).square().mean()).backward()
        row[f"{step.batch_size:,}"] = peak_megabytes()
    return row
