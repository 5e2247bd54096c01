"""One pass over the sampler: its index lists, in order."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from . import readers, shares
from .draws import Independent, Shuffled
from .plan import Epochs, Seams, WholeRun
from .progress import Cursor, Position, Progress
from .rows import Indices, Rows
from .sizes import Sizes

# Stream 1 lets a batch that lies across two permutations hold a sample twice. Stream 2 does not.
STREAM = 2


@dataclass
class Run:
    """All that a pass needs of its sampler."""

    rows: Rows
    sizes: Sizes
    cursor: Cursor
    seed: int
    sharing: tuple[int | None, int | None, int | None]
    stream: int = STREAM
    reading: Progress | None = None  # the pass of the newest iterator, once that has begun

    def share(self) -> shares.Share:
        return shares.resolve(*self.sharing)

    def checked_share(self, start: Position) -> shares.Share:
        share = self.share()
        self.sizes.check(start.step, self.cursor.plan.end(start.epoch), share.num_replicas)
        return share

    def seek(self, position: Position) -> None:
        self.cursor.seek(position)
        self.cursor.was_placed, self.reading = True, None

    def draws(self, start: Position) -> Independent | Shuffled:
        if self.rows.replacement:
            return Independent(self.rows, self.seed)
        mended = self.stream > 1 and isinstance(self.cursor.plan, WholeRun)
        seams = Seams(self.sizes, self.rows.count, start.step) if mended else None
        return Shuffled(self.rows, self.seed, seams)


class Pass(Iterator[list[int]]):
    """The sampler's iterator. Nothing happens before the first list: loaders call iter() freely.

    Its state is the position handed out, prefetched lists included. `StatefulDataLoader` saves
    that beside each batch it requests, and restores it after the sampler's own.
    """

    def __init__(self, run: Run) -> None:
        self._progress: Progress | None = None
        self._run, run.reading = run, None

    def __next__(self) -> list[int]:
        return self.next_array().tolist()

    def next_array(self) -> Indices:
        """The next list as an array, for a reader that would only turn it into one."""
        progress, run = self._progress or self._begin(), self._run
        indices, position = next(self._lists, (None, progress.end))
        progress.recent.append(position)
        run.reading = progress
        if run.cursor.active is not progress:
            run.cursor.follow(progress)
        if indices is None:
            progress.refusals += 1
        if run.sizes.live is not None:
            run.sizes.live._drew(run)
        if indices is None:
            raise StopIteration
        return indices

    def __del__(self) -> None:
        if self._progress is not None:
            self._run.cursor.close(self._progress)

    def state_dict(self) -> dict[str, Any]:
        progress, cursor, live = self._progress, self._run.cursor, self._run.sizes.live
        if progress is None:
            position = cursor.next_start()
        else:
            position = cursor.beyond(progress) if progress.refusals else progress.handed_out
        return position._asdict() | ({} if live is None else {"schedule": live._shared_state()})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self._run.sizes.live is not None:
            self._run.sizes.live._load_state(state["schedule"])
        self._run.seek(Position(state["epoch"], state["step"], state["part"]))

    def _begin(self) -> Progress:
        run, reader = self._run, readers.current()
        start = run.cursor.next_start()
        share = run.checked_share(start)
        _check_reader(reader, run, start, share)
        self._lists = _lists(run, start, share)
        self._progress = run.cursor.begin(reader)
        return self._progress


def _lists(run: Run, start: Position, share: shares.Share) -> Iterator[tuple[Indices, Position]]:
    """Each of this rank's index lists, with the position after it."""
    draws, position = run.draws(start), start
    for cut in run.cursor.plan.cuts(start.epoch, start.step):
        indices, pieces = draws.indices(cut), share.pieces(cut.size)
        for piece in pieces[position.part :]:
            position = position.after(len(pieces))
            yield indices[piece.start : piece.stop], position


def _check_reader(reader: readers.Reader, run: Run, start: Position, share: shares.Share) -> None:
    """Refuse what Accelerate would do a second time: share batches out, or skip to a position."""
    if reader.processes > 1 and share.num_replicas > 1:
        raise ValueError(
            "the sampler shares each batch among the ranks, and a loader that Accelerate prepared "
            "would drop all but one in every few of those shares: leave the loader out of prepare()"
        )
    if not reader.skips:
        return
    plan = run.cursor.plan
    first = plan.first_step(start.epoch) if isinstance(plan, Epochs) else 0
    if start.steps_begun > first or run.sizes.live is not None:
        raise ValueError(
            "this sampler resumes from its own state, so skip_first_batches would give the wrong "
            "batches: load the sampler's state, and skip nothing"
        )
    if isinstance(plan, Epochs) and not start.epoch and not run.cursor.was_placed:
        warnings.warn(
            "skip_first_batches is skipping into epoch 0: to resume a later epoch, call "
            "sampler.set_epoch first",
            stacklevel=2,
        )
