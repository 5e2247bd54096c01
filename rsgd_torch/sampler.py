"""A batch sampler whose batches are a pure function of the step and a seed."""

from collections.abc import Iterable, Iterator, Sized
from itertools import chain, islice
from typing import Any

from torch.utils.data import Sampler

from . import _checks
from ._sampling import shares
from ._sampling.draws import Draws
from ._sampling.passes import NoSync, Pass, Position, Step, check_loader
from ._sampling.plan import Epochs, WholeRun, cuts
from ._sampling.sizes import FOREVER, Sizes
from .schedules import Schedule

__all__ = ["IncreasingBatchSampler"]

_VERSION = 1
_END = object()


class IncreasingBatchSampler(Sampler[list[int]]):
    """Index lists of a scheduled size, for ``DataLoader(batch_sampler=...)``.

    Args:
        data_source: anything with a length, N.
        schedule: the global batch size, as an int or a function of the step. It is rounded to
            the nearest integer, then capped by `max_batch_size`, and by N without `replacement`.
            A size above 10**8 is refused.
        total_steps: with a number, one pass is the whole run. With None, one pass is one epoch,
            and the step count carries on from pass to pass.
        replacement: draw independently and uniformly, as the paper does.
        max_batch_size: a cap on the schedule.
        micro_batch_size: no index list is longer. Use `steps` to put a step together again.
        drop_last: leave out an epoch's short last batch.
        seed: it must be the same on all ranks.
        start_step: continue from this optimizer step.
        num_replicas, rank: read from the process group, at the time of use, when not given.

    >>> from rsgd_torch import ExponentialGrowth
    >>> sampler = IncreasingBatchSampler(range(100), ExponentialGrowth(2, 3, every=2), 6)
    >>> [len(batch) for batch in sampler]
    [2, 2, 6, 6, 18, 18]
    """

    # Accelerate reads this, and would drop the grown batches if it found a number. There is no
    # `drop_last` attribute, because Lightning would take the pair as leave to rebuild the sampler.
    batch_size = None

    def __init__(
        self,
        data_source: Sized,
        schedule: int | Schedule,
        total_steps: int | None = None,
        *,
        replacement: bool = False,
        max_batch_size: int | None = None,
        micro_batch_size: int | None = None,
        drop_last: bool = False,
        seed: int = 0,
        start_step: int = 0,
        num_replicas: int | None = None,
        rank: int | None = None,
    ) -> None:
        if not isinstance(data_source, Sized):
            raise TypeError(f"data_source must have a length, got {type(data_source).__name__}")
        length = _checks.integer("len(data_source)", len(data_source), 1)
        total_steps = _checks.optional_integer("total_steps", total_steps, 1)
        replacement = _checks.flag("replacement", replacement)
        drop_last = _checks.flag("drop_last", drop_last)
        max_batch_size = _checks.optional_integer("max_batch_size", max_batch_size, 1)
        micro_batch_size = _checks.optional_integer("micro_batch_size", micro_batch_size, 1)
        self._settings: dict[str, Any] = {
            "len(data_source)": length,
            "total_steps": total_steps,
            "replacement": replacement,
            "max_batch_size": max_batch_size,
            "micro_batch_size": micro_batch_size,
            "drop_last": drop_last,
            "seed": _checks.integer("seed", seed),
        }
        cap = max_batch_size if replacement else min(length, max_batch_size or length)
        self._sizes = Sizes(schedule, cap)
        self._plan = (
            Epochs(self._sizes, length, drop_last)
            if total_steps is None
            else WholeRun(self._sizes, total_steps)
        )
        self._sharing = num_replicas, rank, micro_batch_size
        self._last_start: Position | None = None
        self._seek(self._position_of("start_step", start_step))
        self._checked_share(self._next)

    @property
    def data_size(self) -> int:
        """N, the length that `data_source` had when the sampler was built."""
        return int(self._settings["len(data_source)"])

    @property
    def epoch(self) -> int:
        """The epoch of the next pass: where a resumed epoch loop starts."""
        return self._next.epoch

    def batch_size_at(self, step: int) -> int:
        """The scheduled global size. An epoch's last batch may be shorter."""
        return self._sizes.at(_checks.integer("step", step, 0))

    def steps_in(self, epochs: int) -> int:
        """The number of optimizer steps in the first `epochs` epochs."""
        if not isinstance(self._plan, Epochs):
            raise ValueError("steps_in needs total_steps=None: a whole-run sampler has no epochs")
        steps = self._plan.first_step(_checks.integer("epochs", epochs, 0))
        self._sizes.check(0, steps)
        return steps

    def set_epoch(self, epoch: int) -> None:
        """Make the next pass this epoch. A resume point inside that epoch is kept.

        It has no effect on a whole-run sampler.
        """
        epoch = _checks.integer("epoch", epoch, 0)
        if isinstance(self._plan, Epochs) and epoch != self._next.epoch:
            self._seek(Position(epoch, self._plan.first_step(epoch)))

    def __len__(self) -> int:
        share, start = shares.resolve(*self._sharing), self._next
        runs = self._plan.runs(start.epoch, start.step)
        return sum(count * share.count(size) for _, count, size in runs) - start.part

    def __iter__(self) -> Iterator[list[int]]:
        return Pass(self._lists(), lambda: self._handed_out, self._seek)

    def steps(self, loader: Iterable[Any], *, no_sync: NoSync | None = None) -> Iterator[Step]:
        """Group one pass of `loader` into optimizer steps of ``(batch, weight)`` pairs.

        The weighted mean losses of a step, averaged over the ranks, sum to the mean loss of the
        global batch. With ``no_sync=ddp_model.no_sync``, gradients are reduced once a step.

        >>> from torch.utils.data import DataLoader
        >>> sampler = IncreasingBatchSampler(range(9), 5, 1, micro_batch_size=3)
        >>> for step in sampler.steps(DataLoader(range(9), batch_sampler=sampler)):
        ...     print([(len(batch), weight) for batch, weight in step])
        [(3, 0.6), (2, 0.4)]
        """
        check_loader(loader, self)
        if no_sync is not None and not callable(no_sync):
            raise TypeError("no_sync must be a function, such as model.no_sync, or None")
        return self._steps(loader, no_sync)

    def state_dict(self, step: int | None = None) -> dict[str, Any]:
        """The settings and the position, in plain types.

        Workers read ahead of the training loop. `steps` and `StatefulDataLoader` allow for that;
        in a bare loop over a loader with workers, give the number of steps taken as `step`.
        """
        if step is None:
            position = self._consumed or self._handed_out
        else:
            position = self._position_of("step", step)
        return {
            "version": _VERSION,
            "settings": {**self._settings, "schedule": self._describe_schedule(position)},
            "position": position._asdict(),
            "num_replicas": shares.resolve(*self._sharing).num_replicas,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a saved position. Only the number of ranks may differ."""
        keys = ("settings", "position", "num_replicas")
        _checks.saved_state("IncreasingBatchSampler", state, _VERSION, keys)
        position, saved = Position(**state["position"]), state["settings"]
        ours = {**self._settings, "schedule": self._describe_schedule(position)}
        if position.part:  # inside a step, the division among the ranks matters too
            saved = {**saved, "num_replicas": state["num_replicas"]}
            ours["num_replicas"] = shares.resolve(*self._sharing).num_replicas
        differences = [
            f"{name} was {saved.get(name)} and is {value}"
            for name, value in ours.items()
            if saved.get(name) != value
        ]
        if differences:
            raise ValueError(
                f"the state is from a sampler with other settings: {'; '.join(differences)}. "
                "Use the saved settings, or start_step to go on with new ones"
            )
        self._seek(position)

    def _seek(self, position: Position) -> None:
        self._next = position  # where the next pass starts
        self._handed_out = position  # how far a loader has read
        self._consumed: Position | None = None  # how far the loop over `steps` has read

    def _position_of(self, name: str, step: int) -> Position:
        step = _checks.integer(name, step, 0)
        if step > (self._settings["total_steps"] or FOREVER):
            raise ValueError(f"{name} ({step}) exceeds total_steps")
        return Position(self._plan.epoch_of(step), step)

    def _following(self, start: Position) -> Position:
        """Where the pass after the one from `start` begins."""
        if isinstance(self._plan, WholeRun):
            return start
        return Position(start.epoch + 1, self._plan.first_step(start.epoch + 1))

    def _lists(self) -> Iterator[list[int]]:
        # Nothing here runs before the first list is asked for: loaders call iter() freely. From
        # then on the next pass is settled, however far workers read and wherever the loop stops.
        start = position = self._next
        share = self._checked_share(start)
        self._seek(start)
        self._last_start, self._next = start, self._following(start)
        draws = Draws(self.data_size, self._settings["replacement"], self._settings["seed"])
        for cut in cuts(self._plan, start.epoch, start.step):
            indices, pieces = draws.indices(cut), share.pieces(cut.size)
            for piece in pieces[position.part :]:
                self._handed_out = position = position.after(len(pieces))
                yield indices[piece.start : piece.stop].tolist()
        if isinstance(self._plan, Epochs):
            self._handed_out = self._next

    def _steps(self, loader: Iterable[Any], no_sync: NoSync | None) -> Iterator[Step]:
        # A stateful loader restores the position when it starts, so it is read only after that.
        rest = iter(loader)
        batches = chain(iter(list(islice(rest, 1))), rest)
        start, self._last_start = self._last_start, None
        if start is None:
            raise ValueError("loader does not use this sampler: give it batch_sampler=sampler")
        share, position = shares.resolve(*self._sharing), start

        def fetch() -> Any:
            nonlocal position
            if (batch := next(batches, _END)) is _END:
                raise RuntimeError(f"loader ended inside step {position.step}: it drops batches")
            self._consumed = position = position.after(len(pieces))
            return batch

        for cut in cuts(self._plan, start.epoch, start.step):
            self._consumed, pieces = position, share.pieces(cut.size)
            step = Step(cut, pieces[position.part :], fetch, no_sync)
            try:
                yield step
            finally:
                unread = step._abandon()
            for _ in range(unread):
                fetch()
        if next(batches, _END) is not _END:
            raise RuntimeError("loader gave more batches than the sampler has index lists")
        self._consumed = None

    def _checked_share(self, start: Position) -> shares.Share:
        share = shares.resolve(*self._sharing)
        self._sizes.check(start.step, self._pass_end(start), share.num_replicas)
        return share

    def _describe_schedule(self, position: Position) -> str:
        """Describe the schedule to the end of the pass that `position` lies in."""
        return self._sizes.describe(self._pass_end(position))

    def _pass_end(self, position: Position) -> int:
        return int(self._settings["total_steps"] or self._following(position).step)
