"""Two ranks under torchrun equal one process. Run as a script, this is a rank."""

import sys
from pathlib import Path

import geoopt
import pytest
import torch
import torch.distributed as dist
import toy
from helpers import torchrun
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh

from rsgd_torch import RSGD, IncreasingBatchSampler, tensor_loader

MODES = [toy.STEPS, None]
STOP = 7


def test_ddp(tmp_path):
    for mode in MODES:
        run = toy.Run(mode)
        next(stop for stop in run.steps() if stop == STOP)
        run.save(tmp_path / f"one-{mode}")
    torchrun(__file__, tmp_path)
    for mode in MODES:
        ends = [toy.Run(mode).load(tmp_path / f"two-{mode}").finish()]  # two ranks, then one
        for rank in range(2):
            seen = torch.load(tmp_path / f"rank{rank}-{mode}")
            assert seen["reductions"] == toy.STEPS
            ends += [seen["unbroken"], seen["resumed"]]
        torch.testing.assert_close(ends, [toy.plain_run(mode)] * 5, atol=1e-12, rtol=0)


def check_merged_repeats():
    """Ranks that take different numbers of passes still get the whole batch's gradient."""
    model, plain = toy.Model(), toy.Model()
    wrapped, counts = torch.nn.parallel.DistributedDataParallel(model), []
    options = {"schedule": 3000, "total_steps": 3, "replacement": True}
    sampler = IncreasingBatchSampler(toy.DATA, micro_batch_size=200, **options)
    loader = tensor_loader(toy.DATA, batch_sampler=sampler)
    for step in sampler.steps(loader, no_sync=wrapped.no_sync, merge_repeats=True):
        model.zero_grad()
        for (x,), weight in step:
            (weight * wrapped(x)).backward()
        counts.append(len(step))
    *_, last = IncreasingBatchSampler(toy.DATA, num_replicas=1, **options)
    plain(toy.DATA[last]).backward()
    torch.testing.assert_close(model.basis.grad, plain.basis.grad, atol=1e-12, rtol=0)
    dist.all_gather_object(everyones := [None, None], counts)
    assert everyones[0] != everyones[1]


def as_a_rank(folder, mode):
    reductions = []

    def counted(group, bucket):
        reductions.append(bucket.index())
        return allreduce_hook(group, bucket)

    run = toy.Run(mode, wrap=torch.nn.parallel.DistributedDataParallel)
    run.forward.register_comm_hook(None, counted)
    for stop in run.steps():
        if stop == STOP and dist.get_rank() == 0:
            run.save(folder / f"two-{mode}")
    later = toy.Run(mode, wrap=torch.nn.parallel.DistributedDataParallel).load(
        folder / f"one-{mode}"
    )
    seen = {
        "reductions": reductions.count(0),
        "unbroken": run.model.state_dict(),
        "resumed": later.finish(),
    }
    torch.save(seen, folder / f"rank{dist.get_rank()}-{mode}")


if __name__ == "__main__":
    dist.init_process_group("gloo")
    for mode in MODES:
        as_a_rank(Path(sys.argv[1]), mode)
    check_merged_repeats()
    with pytest.raises(ValueError, match="too few for num_replicas=2"):
        IncreasingBatchSampler(range(9), 1, 5)
    sharded = torch.nn.Parameter(
        distribute_tensor(torch.eye(4, 2), init_device_mesh("cpu", (2,)), [Shard(0)])
    )
    sharded.manifold = geoopt.Stiefel()
    with pytest.raises(TypeError, match="sharded DTensor"):
        RSGD([sharded])
    dist.destroy_process_group()
