"""The flags that commands share, and the way that every command starts and ends."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from ..console import is_first_rank, rank
from ..errors import UserError
from ..files import forget_inputs
from . import machine
from .settings import BATCHES, DECAYS, METHODS, SCALINGS


def bounded(
    kind: type, least: float, most: float = math.inf, strict: bool = False
) -> Callable[[str], Any]:
    """An argparse type: a finite number in a range."""

    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (least < value if strict else least <= value) or not value < most:
            noun = "a whole number" if kind is int else "a number"
            span = f"{'above' if strict else 'of at least'} {least:g}"
            below = f" and below {most:.10g}" if most < math.inf else ""
            raise argparse.ArgumentTypeError(f"needs {noun} {span}{below}, got {text!r}")
        return value

    return convert


COUNT = bounded(int, 1)
POSITIVE = bounded(float, 0, 1e38, strict=True)  # torch refuses a factor past float32's range
NOT_NEGATIVE = bounded(float, 0)
EPOCHS = bounded(float, 0, 1e6, strict=True)


def parser(description: str | None) -> argparse.ArgumentParser:
    # No abbreviations: a flag added later would change what one means.
    result = argparse.ArgumentParser(description=description, allow_abbrev=False)
    add = result.add_argument
    add("--data-dir", type=Path, metavar="DIR", help="default: $RSGD_DATA_DIR, else your cache")
    add("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    add("--out", type=Path, metavar="DIR", help="default: a folder under results/")
    return result


def add_run_flags(to: argparse.ArgumentParser) -> None:
    add = to.add_argument
    add("--dtype", choices=("float32", "float64"), default="float32")
    add("--seed", type=bounded(int, 0, 2**31 - 1), default=0, help="of the start and the batches")
    add(
        "--optimizer",
        choices=METHODS,
        default="sgd",
        help="RSGD (default), RiemannianAdam or RiemannianAdamW",
    )
    add("--scaling", choices=SCALINGS, help="of a plan's rate with its batch; default: linear")
    add(
        "--tolerance",
        type=POSITIVE,
        metavar="NORM",
        help="stop a run at the first evaluation whose gradient norm is at most this",
    )
    add("--fresh", action="store_true", help="run again what --out already holds")


def add_schedule_flags(to: argparse.ArgumentParser, **helps: str) -> None:
    """One for each remaining field of `Settings`. None stands for a flag that was not given.

    `helps` replace the help of flags whose default is another in this command.
    """

    def group(title: str) -> Callable[..., None]:
        section = to.add_argument_group(title)

        def add(flag: str, **options: Any) -> None:
            action = section.add_argument(flag, **options)
            action.help = helps.get(action.dest, action.help)

        return add

    add = group("batch size")
    add("--steps", type=COUNT, help="default: 3000")
    add(
        "--epochs",
        type=EPOCHS,
        help="gradient evaluations in units of N, in place of --steps; without --batch, it "
        "compares a constant batch with its plan",
    )
    add("--batch", choices=BATCHES, help="one run; without it, small, large and increasing batches")
    add("--batch-size", type=COUNT, help="b0; a polynomial batch starts at b0**power")
    add("--every", type=COUNT, help="K; default: 3 equal stages, or 4 to 5 without --batch")
    add("--growth", type=bounded(float, 1), help="gamma; default: 3, or 2 for an adaptive batch")
    add("--slope", type=NOT_NEGATIVE, help="a, of a polynomial batch; default: 2")
    add("--power", type=POSITIVE, help="c, of a polynomial batch; default: 2")
    add(
        "--max-batch-size",
        type=COUNT,
        help="default: 16 times b0 for a plan, N if adaptive or at equal cost, else none",
    )
    add("--micro-batch-size", type=COUNT)
    add("--eval-every", type=COUNT, help="steps between evaluations on all the data")
    add(
        "--equal-cost",
        action="store_true",
        default=None,
        help="stop a growing batch at the cost of --steps batches of its first size",
    )
    add = group("learning rate")
    add(
        "--lr",
        type=POSITIVE,
        help="the peak; default: the paper's or one scaled to the data; Adam 0.1, AdamW 0.01",
    )
    add("--momentum", type=bounded(float, 0, 1), help="of SGD; default: 0")
    add("--decay", choices=DECAYS, help="default: cosine")
    add("--decay-power", type=POSITIVE, help="of the polynomial decay; default: 2")
    add("--min-lr", type=NOT_NEGATIVE, help="default: 0")
    add(
        "--warmup",
        choices=("exponential", "polynomial"),
        help="with --warmup-steps alone, a linear ramp",
    )
    add("--warmup-steps", type=bounded(int, 0), help="default with --warmup: a fifth of the steps")
    add("--warmup-every", type=COUNT, help="steps a stage; default: a third of --warmup-steps")
    add("--warmup-growth", type=bounded(float, 1), help="delta; default: 1.7**(1/3)")
    add("--warmup-slope", type=NOT_NEGATIVE, help="s in (s*m + 1)**q; default: 0.125")
    add("--warmup-power", type=POSITIVE, help="q; default: 2")


def dtype_of(args: argparse.Namespace) -> torch.dtype:
    return torch.float64 if args.dtype == "float64" else torch.float32


def execute(
    flags: argparse.ArgumentParser,
    command: Callable[[argparse.Namespace, torch.device], None],
    argv: Sequence[str] | None,
) -> int:
    """Run a command, and return its exit status. What the user can mend is shown in one line."""
    args = flags.parse_args(argv)
    forget_inputs()
    with ExitStack() as group:  # left after an error is shown, since leaving can wait for a rank
        try:
            device = machine.device_named(args.device)
            group.enter_context(machine.process_group(device))
            command(args, device)
            machine.wait_for_ranks()
        except (UserError, OSError) as error:
            return _fail(str(error))
        except torch.OutOfMemoryError:
            return _fail("the device ran out of memory: use a smaller batch or --device cpu")
        except KeyboardInterrupt:
            print("Stopped. Finished runs are kept: the same command continues.", file=sys.stderr)
            return 130
    return 0


def _fail(message: str) -> int:
    """Every rank speaks for itself: the others may not have met the error, or live to tell it."""
    where = "" if is_first_rank() else f" on rank {rank()}"
    print(f"error{where}: {message}", file=sys.stderr, flush=True)
    return 1
