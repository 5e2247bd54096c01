"""The code of docs/trainers.md takes the plain loop's steps, in one process and in two.

Run as a script, this imports the frameworks, which is most of the cost, and forks for each rank.
"""

import multiprocessing
import os
import socket
import sys
from itertools import islice
from pathlib import Path
from types import ModuleType

import pytest
import torch.distributed as dist
from helpers import ROOT, code_blocks, orthonormality_error, python
from torch.nn.functional import mse_loss
from torch.testing import assert_close
from torch.utils.data import DataLoader

from rsgd_torch import RSGD, AdaptiveGrowth, IncreasingBatchSampler, RiemannianAdam, WarmupDecayLR


def test_the_recipes(tmp_path):
    warned = python(__file__, cwd=tmp_path, HF_HUB_OFFLINE="1", CUDA_VISIBLE_DEVICES="").stderr
    assert "manifold" not in warned
    assert "initial_lr" not in warned


def plain_run(page, steps=12, each=1, language=False):
    """The model after one process's whole batches, `each` to a step, and the schedule."""
    if language:
        model = page.new_language_model()
        optimizer = RiemannianAdam(model.parameters(), lr=0.01)
        scheduler = WarmupDecayLR(optimizer, steps)
    else:
        optimizer, scheduler = page.new_optimizers(model := page.new_model(), steps)
    schedule = page.new_schedule(optimizer)
    batches = iter(IncreasingBatchSampler(page.dataset, schedule, steps * each, num_replicas=1))
    for _ in range(steps):
        optimizer.zero_grad()
        lists = list(islice(batches, each))
        if language:
            tokens = page.tokens[[row for rows in lists for row in rows]]
            model(tokens, labels=tokens).loss.backward()
        else:
            for x, y in (page.dataset[rows] for rows in lists):
                (mse_loss(model(x), y) / each).backward()
        optimizer.step()
        scheduler.step()
    return model, schedule


def assert_same(model, other, tolerance=0.0):
    assert_close(model.state_dict(), other.state_dict(), atol=tolerance, rtol=0)
    (weight,) = (param for param in model.parameters() if hasattr(param, "manifold"))
    assert orthonormality_error(weight if len(weight) > len(weight.T) else weight.T) < 1e-5


def fit(page, module, resume=None, steps=12, every=5, **more):
    saving = page.lightning.pytorch.callbacks.ModelCheckpoint(
        "lightning",
        "{step}",
        every_n_train_steps=every,
        save_top_k=-1,
        enable_version_counter=False,
    )
    options = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    ranks = int(os.environ.get("WORLD_SIZE", 1))
    trainer = page.lightning.Trainer(
        max_steps=steps, devices=ranks, callbacks=[saving], **options, **more
    )
    trainer.fit(module, ckpt_path=resume and f"lightning/step={resume}.ckpt")
    return module.model


def check_lightning(page):
    class Validating(page.Module):
        def val_dataloader(self):
            return DataLoader(page.dataset, batch_size=200)

        def validation_step(self, batch):
            validated.append(self.global_step)

    plain, validated = plain_run(page)[0], []
    assert_same(page.module.model, plain, 1e-5)
    timing = {"val_check_interval": 4, "check_val_every_n_epoch": None, "num_sanity_val_steps": 0}
    assert_same(fit(page, Validating(), **timing), page.module.model)
    assert_same(fit(page, Validating(), resume=5, **timing), page.module.model)
    assert validated == [4, 8, 12, 8, 12]
    for kind, each in [(page.MicroBatched, 1), (page.Module, 3)]:
        unbroken = fit(page, kind(), accumulate_grad_batches=each)
        assert_same(unbroken, plain_run(page, each=each)[0], 1e-5)
        assert_same(fit(page, kind(), resume=10, accumulate_grad_batches=each), unbroken)

    class WithALoader(page.Module):
        def train_dataloader(self):
            self.sampler = IncreasingBatchSampler(
                page.dataset, page.new_schedule(None), 12, start_step=self.global_step
            )
            return DataLoader(page.dataset, batch_sampler=self.sampler)

        def training_step(self, batch):
            size = self.sampler.batch_size_at(self.global_step)
            return super().training_step([(batch, len(batch[0]) * self.trainer.world_size / size)])

    flags = {"use_distributed_sampler": False, "reload_dataloaders_every_n_epochs": 1}
    for resume in (None, 5):
        assert_same(fit(page, WithALoader(), resume, **flags), page.module.model)
    if dist.is_initialized():
        with pytest.raises(TypeError, match="use_distributed_sampler=False"):
            fit(page, WithALoader())


def trained(page, resume=None, **more):
    trainer = page.new_trainer(**more)
    trainer.train(resume and f"output/checkpoint-{resume}")
    return trainer.model


def check_transformers(page):
    assert_same(page.trainer.model, plain_run(page, language=True)[0], 1e-4)
    assert_same(trained(page, resume=5), page.trainer.model)
    unbroken = trained(page, gradient_accumulation_steps=3)
    assert_same(unbroken, plain_run(page, each=3, language=True)[0], 1e-4)
    assert_same(trained(page, resume=10, gradient_accumulation_steps=3), unbroken)
    loaded = page.LlamaForCausalLM.from_pretrained("output/checkpoint-12")
    assert_same(page.constrain(loaded, "model.layers.0.mlp.down_proj.weight"), unbroken)


def check_accelerate(page):
    assert_same(page.accelerated, plain_run(page)[0], 1e-5)
    assert_same(page.train_accelerated("step-5"), page.accelerated)

    def prepared():
        accelerator = page.Accelerator(cpu=True)
        sampler = IncreasingBatchSampler(range(30), page.new_schedule(None))
        accelerator.register_for_checkpointing(sampler)
        return accelerator, accelerator.prepare(DataLoader(range(30), batch_sampler=sampler))

    accelerator, loader = prepared()
    if dist.is_initialized():
        with pytest.raises(ValueError, match="out of prepare"):
            list(loader)
        return
    list(loader)
    next(batches := iter(loader))
    accelerator.save_state("prepared")
    rest = [*batches, *loader]
    accelerator, loader = prepared()
    accelerator.load_state("prepared")
    assert_close([*loader, *loader], rest)


def check_skorch(page):
    net, model = page.net, page.new_model()
    x, y = net.get_split_datasets(*page.dataset.tensors)[0][:]
    optimizer = RSGD(model.parameters(), lr=0.05)
    scheduler = WarmupDecayLR(optimizer, 4)
    sampler = IncreasingBatchSampler(x, page.ExponentialGrowth(5, 3, 10))
    for go_on in (net.fit, net.partial_fit):  # the page has called fit once already
        go_on(*page.dataset.tensors)
        for _ in range(2):
            for rows in sampler:
                optimizer.zero_grad()
                mse_loss(model(x[rows]), y[rows]).backward()
                optimizer.step()
            scheduler.step()
        assert_same(net.module_, model, 1e-6)


def check_fsdp(page):
    def check(model):
        state = model.state_dict()
        sharded = {name: value.full_tensor() for name, value in state.items() if name != "0.weight"}
        assert_close(state | sharded, plain_run(page)[0].state_dict(), atol=1e-5, rtol=0)

    check(page.sharded)
    page.RSGD = lambda params, lr, momentum: RiemannianAdam(params, lr)
    check(page.train_sharded())
    page.RSGD = RSGD


def check_adaptive_growth(page):
    """Its decisions come back from each trainer's checkpoint."""
    page.new_schedule = lambda optimizer: AdaptiveGrowth(optimizer, 5)
    plain, schedule = plain_run(page, steps=60)
    assert schedule(59) > 5
    options = {"steps": 60, "every": 20}
    assert_same(unbroken := fit(page, page.Module(), **options), plain, 1e-5)
    assert_same(fit(page, page.Module(), resume=40, **options), unbroken)
    if dist.is_initialized():
        return
    unbroken = fit(page, page.Module(), **options, accumulate_grad_batches=2)
    assert_same(fit(page, page.Module(), resume=20, **options, accumulate_grad_batches=2), unbroken)
    page.new_schedule = lambda optimizer: AdaptiveGrowth(optimizer, 2)
    options = {"max_steps": 90, "save_steps": 30, "learning_rate": 0.1}
    (first := page.new_trainer(**options)).train()
    assert first.sampler.batch_size_at(89) > 2
    assert_same(trained(page, resume=60, **options), first.model)


def as_a_process(folder, **environment):
    os.chdir(folder)
    os.environ.update(environment)
    sys.modules["page"] = page = ModuleType("page")
    for block in code_blocks(ROOT / "docs/trainers.md"):
        if not (environment and "skorch" in block):
            exec(block, vars(page))
    for check in (check_lightning, check_transformers, check_accelerate):
        check(page)
    (check_fsdp if environment else check_skorch)(page)
    check_adaptive_growth(page)


def main():
    for block in code_blocks(ROOT / "docs/trainers.md"):
        for line in block.splitlines():
            if line.startswith(("import ", "from ")):
                exec(line, {})
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    group = {  # what torchrun sets
        "TORCHELASTIC_RUN_ID": "recipes",
        "GROUP_RANK": "0",
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1],
        "WORLD_SIZE": "2",
        "LOCAL_WORLD_SIZE": "2",
    }
    ranks = [{**group, "RANK": rank, "LOCAL_RANK": rank} for rank in "01"]
    for folder, environments in [(Path("one"), [{}]), (Path("two"), ranks)]:
        folder.mkdir()
        fork = multiprocessing.get_context("fork").Process
        processes = [fork(target=as_a_process, args=[folder], kwargs=each) for each in environments]
        for process in processes:
            process.start()
        for process in processes:
            process.join(200)
            process.kill()  # one that waits for a rank that has failed
            process.join()
        assert not any(process.exitcode for process in processes)


if __name__ == "__main__":
    main()
