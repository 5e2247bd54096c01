"""Low-rank matrix completion on the Grassmann manifold, with constant and increasing batches."""

import argparse
import sys
from collections.abc import Sequence

import torch

from .datasets import ratings, user_files
from .datasets.download import DataFolder
from .datasets.table import Hints
from .harness import experiment, flags, machine, presets


def main(argv: Sequence[str] | None = None) -> int:
    parser = flags.parser(__doc__)
    flags.add_file_flags(parser, ratings.NAMES, "(user, item, rating) rows")
    parser.add_argument(
        "--samples",
        choices=("items", "users"),
        default="items",
        help="what a batch of --data is drawn from; default: items, as for MovieLens",
    )
    parser.add_argument(
        "--holdout",
        type=flags.bounded(float, 0, 1),
        nargs="?",
        const=0.1,
        default=0.0,
        metavar="SHARE",
        help="set this share of the ratings aside (0.1 if none is given), and report their RMSE",
    )
    flags.add_run_flags(parser)
    flags.add_schedule_flags(parser)
    parser.set_defaults(rank=10)
    return flags.execute(parser, _run, argv)


def _run(args: argparse.Namespace, device: torch.device) -> None:
    dtype = flags.dtype_of(args)
    with machine.first_rank_first():
        if args.data:
            hints = Hints(args.header, args.index_column, args.decimal)
            data = user_files.read_ratings(args.data, hints, dtype, args.samples)
        else:
            data = ratings.load(args.dataset or "ml-1m", DataFolder(args.data_dir), args.rank)
    experiment.run(args, *presets.completion(data, args.rank, dtype, device, args.holdout))


if __name__ == "__main__":
    sys.exit(main())
