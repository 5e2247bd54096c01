"""Where each step's batch lies in the stream of samples, and where each pass ends."""

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from .sizes import Sizes


class Cut(NamedTuple):
    """One step's global batch: `size` samples, from `offset` in the stream."""

    step: int
    offset: int
    size: int


class WholeRun:
    """A single pass of `total_steps` batches, each of its scheduled size."""

    def __init__(self, sizes: Sizes, total_steps: int) -> None:
        self.sizes = sizes
        self.total_steps = total_steps

    def epoch_of(self, step: int) -> int:
        return 0

    def runs(self, epoch: int, start: int) -> Iterator[tuple[int, int, int]]:
        return self.sizes.runs(start, self.total_steps)

    def offset(self, epoch: int, step: int) -> int:
        return self.sizes.total(step)


class Epochs:
    """A pass for each `length` samples. The step count runs on from one pass to the next."""

    def __init__(self, sizes: Sizes, length: int, drop_last: bool) -> None:
        self.sizes = sizes
        self.length = length
        self.drop_last = drop_last
        self._firsts = [0]

    def first_step(self, epoch: int) -> int:
        while len(self._firsts) <= epoch:
            first = self._firsts[-1]
            self._firsts.append(first + sum(count for _, count, _ in self._epoch_runs(first)))
        return self._firsts[epoch]

    def epoch_of(self, step: int) -> int:
        while self._firsts[-1] < step:
            self.first_step(len(self._firsts))
        return bisect_right(self._firsts, step) - 1

    def runs(self, epoch: int, start: int) -> Iterator[tuple[int, int, int]]:
        for first, count, size in self._epoch_runs(self.first_step(epoch)):
            skipped = max(0, start - first)
            if skipped < count:
                yield first + skipped, count - skipped, size

    def offset(self, epoch: int, step: int) -> int:
        runs = self._epoch_runs(self.first_step(epoch))
        used = sum(max(0, min(count, step - first)) * size for first, count, size in runs)
        return epoch * self.length + used

    def _epoch_runs(self, start: int) -> Iterator[tuple[int, int, int]]:
        left = self.length
        for first, count, size in self.sizes.runs(start):
            if first == start and size > left:  # with replacement: an epoch of one whole batch
                yield first, 1, size
                return
            whole = min(count, left // size)
            left -= whole * size
            if whole:
                yield first, whole, size
            if whole < count and left and not self.drop_last:
                yield first + whole, 1, left
            if whole < count or not left:
                return


def cuts(plan: WholeRun | Epochs, epoch: int, start: int) -> Iterator[Cut]:
    """The batches of a pass, from step `start` to its end."""
    offset = plan.offset(epoch, start)
    for first, count, size in plan.runs(epoch, start):
        for step in range(first, first + count):
            yield Cut(step, offset, size)
            offset += size
