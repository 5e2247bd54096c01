"""The grouping of a loader's batches into optimizer steps."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import chain, islice
from typing import Any

from .passes import Run
from .plan import Cut
from .shares import Piece

NoSync = Callable[[], AbstractContextManager[Any]]

_END = object()


class Step:
    """One optimizer step: iterate it once for its ``(batch, weight)`` pairs.

    `index` is the step's number, `batch_size` its global size, and ``len(step)`` the number of
    pairs.
    """

    def __init__(
        self, cut: Cut, pieces: Sequence[Piece], fetch: Callable[[], Any], no_sync: NoSync | None
    ) -> None:
        self.index = cut.step
        self.batch_size = cut.size
        self._pieces, self._fetch = pieces, fetch
        self._unread = len(pieces)
        self._pairs = self._read(no_sync)

    def __len__(self) -> int:
        return len(self._pieces)

    def __iter__(self) -> Iterator[tuple[Any, float]]:
        if not self._unread:
            raise RuntimeError(
                f"step {self.index} has been read already: iterate each step once, before "
                "asking for the next, and keep list(step) if you need it again"
            )
        return self._pairs

    def _read(self, no_sync: NoSync | None) -> Generator[tuple[Any, float], None, None]:
        for piece in self._pieces:
            self._unread -= 1
            if no_sync and self._unread:
                with no_sync():
                    yield self._fetch(), piece.weight
            else:
                yield self._fetch(), piece.weight

    def _abandon(self) -> int:
        """Leave `no_sync`, and return the number of batches that were never read."""
        self._pairs.close()
        unread, self._unread = self._unread, 0
        return unread


def group(run: Run, loader: Iterable[Any], no_sync: NoSync | None) -> Iterator[Step]:
    """The steps of one pass of `loader`."""
    # A stateful loader restores the position when it starts, so that is read only afterwards.
    earlier = run.reading
    unread = earlier is not None and earlier.is_open and earlier.consumed == earlier.start
    run.reading = earlier if unread else None  # it may have started when it was saved
    rest = iter(loader)
    batches = chain(iter(list(islice(rest, 1))), rest)
    progress = run.reading
    if progress is None:
        raise ValueError("loader does not use this sampler: give it batch_sampler=sampler")
    share, position = run.share(), progress.start

    def fetch() -> Any:
        nonlocal position
        if (batch := next(batches, _END)) is _END:
            raise RuntimeError(f"loader ended inside step {position.step}: it drops batches")
        progress.grouped = position = position.after(len(pieces))
        return batch

    progress.grouped = position
    for cut in run.cursor.plan.cuts(position.epoch, position.step):
        pieces = share.pieces(cut.size)
        step = Step(cut, pieces[position.part :], fetch, no_sync)
        try:
            yield step
        finally:
            skipped = step._abandon()
        for _ in range(skipped):
            fetch()
    if next(batches, _END) is not _END:
        raise RuntimeError("loader gave more batches than the sampler has index lists")
    progress.grouped_to_the_end = True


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
