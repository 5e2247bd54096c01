"""An adaptive run is the same with workers, after a resume and on ranks. As a script, a rank."""

import copy
import sys
from itertools import islice
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from growing import DATA, STEPS, Run
from helpers import ROOT, torchrun
from torch.distributed import checkpoint
from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh
from torchdata.stateful_dataloader import StatefulDataLoader

from rsgd_torch import AdaptiveGrowth, IncreasingBatchSampler

MODES = [STEPS, None]


@pytest.mark.parametrize("mode", MODES)
def test_workers_change_nothing(mode):
    plain = Run(mode).finish()
    assert len(plain[0]) > 2
    assert Run(mode, workers=2).finish() == plain


@pytest.mark.parametrize("mode", MODES)
def test_a_resume_at_any_step_gives_the_unbroken_run(mode):
    """Each step is taken by a new run, which has only what the last one saved."""
    run = Run(mode)
    for _ in range(STEPS):
        run = Run(mode).load(run.save())
        next(run.steps())
    assert run.outcome() == Run(mode).finish()


@pytest.mark.parametrize("stop", [10, 25])  # inside a window, and with a growth pending
def test_a_stateful_loader_with_workers_resumes_too(stop):
    run = Run(kind=StatefulDataLoader, workers=1)
    saved = next(run.save() for taken in run.steps() if taken == stop)
    assert Run(kind=StatefulDataLoader, workers=1).load(saved).finish() == Run().finish()


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_torchs_distributed_checkpoint_resumes_from_any_step(tmp_path):
    """It fills in a fresh sampler's state, key by key."""
    run = Run()
    for stop in islice(run.steps(), 0, 40, 3):
        checkpoint.save({"sampler": run.sampler}, checkpoint_id=tmp_path / str(stop))
        later = Run()
        checkpoint.load({"sampler": later.sampler}, checkpoint_id=tmp_path / str(stop))
        assert str(later.sampler.state_dict()) == str(run.sampler.state_dict())


@pytest.mark.parametrize("number", [1, 2])
def test_a_stored_checkpoint_ends_where_it_did(number):
    sample = torch.load(ROOT / f"tests/stored/adaptive/format-{number}.pt")
    milestones, *rest = Run().load(sample["checkpoint"]).finish()
    assert milestones == sample["outcome"][0]
    torch.testing.assert_close(rest, sample["outcome"][1:], atol=1e-9, rtol=0)


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing():
    run = Run()
    list(islice(run.steps(), 10))
    state = run.sampler.state_dict()
    newer = copy.deepcopy(state)
    newer["schedule"]["rule"]["version"] += 1
    other = torch.optim.SGD([torch.zeros(3, requires_grad=True)])
    for schedule, given, message in [
        (AdaptiveGrowth(run.optimizer, 6), newer, "upgrade rsgd-torch"),
        (AdaptiveGrowth(run.optimizer, 6, factor=3), state, r"was AdaptiveGrowth\(6, factor=2"),
        (AdaptiveGrowth(other, 6), state, "other parameters"),
    ]:
        sampler = IncreasingBatchSampler(DATA, schedule, STEPS)
        before = sampler.state_dict()
        with pytest.raises(ValueError, match=message):
            sampler.load_state_dict(given)
        assert sampler.state_dict() == before


def test_ranks_decide_alike(tmp_path):
    torchrun(__file__, tmp_path)
    first, second = (torch.load(tmp_path / f"rank{rank}") for rank in range(2))
    assert first == second
    for name, mode in zip(["whole run", "epochs"], MODES, strict=True):
        alone = Run(mode).finish()
        assert first[name][0] == alone[0]
        torch.testing.assert_close(first[name][1:], alone[1:], atol=1e-9, rtol=0)
    assert len(first["apart"][0]) > 1
    assert len(first["sharded"][0]) > 1


def on_own_gradients(sharded):
    """The second rank drifts, so alone it would never grow."""
    mesh = init_device_mesh("cpu", (2,))
    place = (lambda x: distribute_tensor(x, mesh, [Shard(0)])) if sharded else torch.clone
    param = torch.nn.Parameter(place(torch.zeros(40)))
    optimizer = torch.optim.SGD([param], lr=0.5)
    schedule = AdaptiveGrowth(optimizer, 6)
    for _ in IncreasingBatchSampler(DATA, schedule, STEPS):
        pulled = param.detach() + place(torch.randn(40))
        param.grad = pulled if sharded or dist.get_rank() == 0 else torch.full((40,), 1e-3)
        optimizer.step()
    return schedule.milestones, schedule.grad_norm


if __name__ == "__main__":
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    seen = {"apart": on_own_gradients(False), "sharded": on_own_gradients(True)}
    for name, mode in zip(["whole run", "epochs"], MODES, strict=True):
        run = Run(mode)
        run.model.table.register_hook(lambda grad: grad.coalesce())
        for param in run.model.parameters():
            param.register_post_accumulate_grad_hook(lambda p: dist.all_reduce(p.grad.div_(2)))
        seen[name] = run.finish()
    torch.save(seen, Path(sys.argv[1], f"rank{dist.get_rank()}"))
    dist.destroy_process_group()
