"""Principal component analysis on the Stiefel manifold, with constant and increasing batches."""

import argparse
import sys
from collections.abc import Sequence

import torch

from .datasets import images, user_files
from .datasets.download import DataFolder
from .datasets.table import Hints
from .harness import experiment, flags, machine, presets


def main(argv: Sequence[str] | None = None) -> int:
    parser = flags.parser(__doc__)
    flags.add_file_flags(parser, images.NAMES, "matrix, a sample a row: .npy or delimited text")
    flags.add_run_flags(parser)
    flags.add_schedule_flags(parser)
    return flags.execute(parser, _run, argv)


def _run(args: argparse.Namespace, device: torch.device) -> None:
    dtype = flags.dtype_of(args)
    with machine.first_rank_first():
        if args.data:
            hints = Hints(args.header, args.index_column, args.decimal)
            data = user_files.read_matrix(args.data, hints, dtype)
        else:
            data = images.load(args.dataset, DataFolder(args.data_dir), dtype)
    experiment.run(args, *presets.pca(data, args.rank, device))


if __name__ == "__main__":
    sys.exit(main())
