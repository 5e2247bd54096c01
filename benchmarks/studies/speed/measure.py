"""Time rivals in turn, and take the peak memory of a job."""

import math
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch

from ...datasets.download import DataFolder
from ...harness.machine import now

Row = dict[str, Any]

_TURN_SECONDS = 0.03


class Bench(NamedTuple):
    device: torch.device
    folder: DataFolder
    quick: bool
    out: Path = Path("results", "speed")
    match: str = ""  # a regular expression that picks the parameters to step
    fresh: bool = False  # whether stored points are timed again
    every: int = 500  # steps in each of PCA's six stages


def race(
    rivals: Mapping[str, Callable[[], Any]], bench: Bench, seconds: float = 1.5, rounds: int = 3
) -> dict[str, float]:
    """The median seconds a call, over `seconds` or at least `rounds` turns of each.

    Short turns share out the spells of a noisy machine.
    """

    def turn(call: Callable[[], Any], repeats: int) -> float:
        started = now(bench.device)
        for _ in range(repeats):
            call()
        return (now(bench.device) - started) / repeats

    # Once a block this large has been freed, glibc keeps smaller ones for reuse, as it does in any
    # real training run. Until then a step pays page faults for each of its temporaries.
    torch.empty(30 * 2**20, dtype=torch.uint8)
    for call in rivals.values():
        call()
    deadline = now(bench.device) + seconds
    once = {name: turn(call, 1) for name, call in rivals.items()}
    if bench.quick:
        return once
    length = min(_TURN_SECONDS, seconds / (8 * len(rivals)))
    turns = {name: [taken] if taken >= length else [] for name, taken in once.items()}
    while min(map(len, turns.values())) < rounds or now(bench.device) < deadline:
        is_late = now(bench.device) >= deadline
        for name, call in rivals.items():
            if is_late and len(turns[name]) >= rounds:
                continue
            if once[name] < length:
                call()  # the last rival has emptied the caches, which a long call would not notice
            turns[name].append(turn(call, math.ceil(length / once[name])))
    return {name: median(times) for name, times in turns.items()}


def ratio(theirs: float, ours: float) -> str:
    value = theirs / ours
    return f"{value:.2f}×" if value < 10 else f"{value:,.0f}×"


def in_new_process(job: Callable[..., Row], *args: Any) -> Row:
    """Run `job` where no earlier peak can hide its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *args).result()


def peak_megabytes() -> float:
    """This process's peak resident memory so far."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the peak of the parent process
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    if sys.platform == "win32":
        import psutil

        return float(psutil.Process().memory_info().peak_wset) / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
