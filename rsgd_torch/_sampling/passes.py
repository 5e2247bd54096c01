"""One pass over the sampler, and its grouping into optimizer steps."""

from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from .plan import Cut
from .shares import Piece

NoSync = Callable[[], AbstractContextManager[Any]]


class Position(NamedTuple):
    """The next index list: number `part` of step `step`.

    At the end of an epoch, `step` is the first of the next one, and `epoch` moves on only when
    the pass has been found empty. A loop saved on its last batch thus resumes inside its epoch.
    """

    epoch: int
    step: int
    part: int = 0

    def after(self, parts_in_step: int) -> "Position":
        if self.part + 1 < parts_in_step:
            return Position(self.epoch, self.step, self.part + 1)
        return Position(self.epoch, self.step + 1)


class Pass(Iterator[list[int]]):
    """The sampler's iterator.

    Its state is the position handed out, prefetched lists included. `StatefulDataLoader` saves
    that beside each batch it requests, and restores it after the sampler's own.
    """

    def __init__(
        self,
        lists: Iterator[list[int]],
        tell: Callable[[], Position],
        seek: Callable[[Position], None],
    ) -> None:
        self._lists, self._tell, self._seek = lists, tell, seek

    def __next__(self) -> list[int]:
        return next(self._lists)

    def state_dict(self) -> dict[str, int]:
        return self._tell()._asdict()

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._seek(Position(**state))


class Step:
    """One optimizer step: iterate it once for its ``(batch, weight)`` pairs.

    `index` is the step's number, `batch_size` its global size, and ``len(step)`` the number of
    pairs.
    """

    def __init__(
        self, cut: Cut, pieces: list[Piece], fetch: Callable[[], Any], no_sync: NoSync | None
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
            with no_sync() if no_sync and self._unread else nullcontext():
                yield self._fetch(), piece.weight

    def _abandon(self) -> int:
        """Leave `no_sync`, and return the number of batches that were never read."""
        self._pairs.close()
        unread, self._unread = self._unread, 0
        return unread


def check_loader(loader: Any, sampler: object) -> None:
    """Refuse a loader whose output cannot be matched to the sampler's index lists."""
    if getattr(loader, "batch_sampler", sampler) is not sampler:
        raise ValueError(
            "loader does not use this sampler: build it with batch_sampler=sampler, and do not "
            "let a framework wrap it"
        )
    if getattr(loader, "num_workers", 0):
        if not getattr(loader, "in_order", True):
            raise ValueError("steps() needs the batches in order: leave in_order=True")
        if getattr(loader, "snapshot_every_n_steps", 1) != 1:
            raise ValueError("steps() needs the loader's default, snapshot_every_n_steps=1")
