"""Stop at every step, and go on in a new process. Run as a script, this is that process."""

import sys
from itertools import product
from pathlib import Path

import pytest
import torch
import toy
from helpers import python
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

LOADERS = {"start_step": DataLoader, "state_dict": DataLoader, "stateful": StatefulDataLoader}
CASES = [
    *product([toy.STEPS, None], LOADERS, [0]),
    (toy.STEPS, "state_dict", 2),
    (None, "stateful", 2),
]


def stops(workers):
    """Starting workers is slow, so with them: only at a change of size and of epoch."""
    return [5, 7] if workers else range(1, toy.STEPS + 1)


def name(*parts):
    return "-".join(map(str, parts))


@pytest.mark.parametrize("total_steps", [toy.STEPS, None])
def test_micro_batches_give_the_large_batchs_gradient(total_steps):
    torch.testing.assert_close(
        toy.Run(total_steps).finish(), toy.plain_run(total_steps), atol=1e-12, rtol=0
    )


def test_a_new_process_ends_bit_for_bit_alike(tmp_path):
    unbroken = {}
    for total_steps, how, workers in CASES:
        run = toy.Run(total_steps, LOADERS[how], workers)
        for stop in filter(stops(workers).__contains__, run.steps()):
            run.save(tmp_path / name(total_steps, how, workers, stop))
            unbroken[name(total_steps, how, workers, stop)] = run.model.state_dict()  # live views
    python(__file__, tmp_path)
    torch.testing.assert_close(torch.load(tmp_path / "ends"), unbroken, atol=0, rtol=0)


if __name__ == "__main__":
    folder, ends = Path(sys.argv[1]), {}
    for total_steps, how, workers in CASES:
        for stop in stops(workers):
            key, by_step = name(total_steps, how, workers, stop), how == "start_step"
            run = toy.Run(total_steps, LOADERS[how], workers, start_step=stop * by_step)
            ends[key] = run.load(folder / key, position=not by_step).finish()
    torch.save(ends, folder / "ends")
