"""The grouping of a loader's batches into optimizer steps."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager
from itertools import chain, islice
from typing import Any

import numpy as np

from . import repeats
from .passes import Run
from .plan import Cut
from .progress import Position
from .rows import Indices
from .shares import Share

NoSync = Callable[[], AbstractContextManager[Any]]

_END = object()


class Step:
    """One optimizer step: iterate it once for its ``(batch, weight)`` pairs.

    `index` is the step's number, `batch_size` its global size, and ``len(step)`` the number of
    pairs.
    """

    def __init__(
        self, cut: Cut, weights: list[float], fetch: Callable[[], Any], no_sync: NoSync | None
    ) -> None:
        self.index = cut.step
        self.batch_size = cut.size
        self._weights, self._fetch = weights, fetch
        self._unread = len(weights)
        self._pairs = self._read(no_sync)

    def __len__(self) -> int:
        return len(self._weights)

    def __iter__(self) -> Iterator[tuple[Any, float]]:
        if not self._unread:
            raise RuntimeError(
                f"step {self.index} has been read already: iterate each step once, before "
                "asking for the next, and keep list(step) if you need it again"
            )
        return self._pairs

    def _read(self, no_sync: NoSync | None) -> Generator[tuple[Any, float], None, None]:
        for weight in self._weights:
            self._unread -= 1
            if no_sync and self._unread:
                with no_sync():
                    yield self._fetch(), weight
            else:
                yield self._fetch(), weight

    def _abandon(self) -> int:
        """Leave `no_sync`, and return the number of batches that were never read."""
        self._pairs.close()
        unread, self._unread = self._unread, 0
        return unread


def group(
    run: Run, loader: Iterable[Any], no_sync: NoSync | None, merge_repeats: bool
) -> Iterator[Step]:
    """The steps of one pass of `loader`."""
    earlier = run.reading
    unread = earlier is not None and earlier.is_open and earlier.consumed == earlier.start
    run.reading = earlier if unread else None  # a stateful loader starts when it is first saved
    source: Any = iter(loader)
    if merge_repeats:
        _check_merging(source, run.share(), no_sync)
    rest = source.indices() if merge_repeats else source
    # A stateful loader restores the position when it starts, so that is read only afterwards.
    batches = chain(iter(list(islice(rest, 1))), rest)
    if (progress := run.reading) is None:
        raise ValueError("loader does not use this sampler: give it batch_sampler=sampler")
    share, position = run.share(), progress.start

    def fetch() -> Any:
        nonlocal position
        if (batch := next(batches, _END)) is _END:
            raise RuntimeError(f"loader ended inside step {position.step}: it drops batches")
        progress.grouped = position = position.after(len(pieces))
        return batch

    def fetch_merged() -> Any:
        nonlocal position
        rows, _ = merged.popleft()
        if not merged:
            progress.grouped = position = Position(position.epoch, position.step + 1)
        return source.gather(rows)

    progress.grouped = position
    for cut in run.cursor.plan.cuts(position.epoch, position.step):
        pieces = share.pieces(cut.size)
        weights = [piece.weight for piece in pieces[position.part :]]
        if merge_repeats:
            merged = _merged(list(islice(batches, len(weights))), weights, share, cut.size)
            step = Step(cut, [weight for _, weight in merged], fetch_merged, no_sync)
        else:
            step = Step(cut, weights, fetch, no_sync)
        try:
            yield step
        except GeneratorExit:  # the loop's last `step` would keep the loader's iterator alive
            run.cursor.close(progress)
            raise
        finally:
            skipped = step._abandon()
        for _ in range(skipped):
            step._fetch()
    if next(batches, _END) is not _END:
        raise RuntimeError("loader gave more batches than the sampler has index lists")
    progress.grouped_to_the_end = True


def _merged(
    lists: list[Indices], weights: list[float], share: Share, size: int
) -> deque[tuple[Indices, float]]:
    """This rank's lists of a batch of `size`, dealt anew with their weights."""
    drawn = [rows for rows, weight in zip(lists, weights, strict=True) if weight]
    if not drawn:  # only stand-ins
        return deque([(lists[0], 0.0)])
    parts = repeats.merge(np.concatenate(drawn), share.micro_batch_size)
    return deque((rows, len(rows) * times * share.num_replicas / size) for rows, times in parts)


def _check_merging(source: Any, share: Share, no_sync: NoSync | None) -> None:
    if not hasattr(source, "gather"):
        raise ValueError("merge_repeats needs the loader that tensor_loader returns, as it is")
    if share.num_replicas > 1 and no_sync is None:
        raise ValueError(
            "with merge_repeats, ranks take different numbers of passes in a step: give "
            "no_sync=model.no_sync, or contextlib.nullcontext if you reduce gradients yourself"
        )


def check_loader(loader: Any, sampler: object) -> None:
    """Refuse a loader whose output cannot be matched to the sampler's index lists."""
    source = getattr(loader, "batch_sampler", sampler)
    if source is None:  # with batch_size=None, the data set is indexed by whole lists
        source = getattr(loader, "sampler", None)
    if source is not sampler:
        raise ValueError(
            "loader does not use this sampler: build it with batch_sampler=sampler, and do not "
            "let a framework wrap it"
        )
    if getattr(loader, "num_workers", 0):
        if not getattr(loader, "in_order", True):
            raise ValueError("steps() needs the batches in order: leave in_order=True")
        if getattr(loader, "snapshot_every_n_steps", 1) != 1:
            raise ValueError("steps() needs the loader's default, snapshot_every_n_steps=1")
