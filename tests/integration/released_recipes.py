"""Programs that copied a release's recipes for trainers still take the plain loop's steps."""

import os
import sys
from itertools import islice
from types import ModuleType

import pytest
import torch.distributed as dist
from helpers import ROOT, code_blocks, orthonormality_error
from torch.nn.functional import mse_loss
from torch.testing import assert_close
from torch.utils.data import DataLoader

from rsgd_torch import AdaptiveGrowth, IncreasingBatchSampler, RiemannianAdam, WarmupDecayLR


def check(hooks):
    """`hooks` is the manual's `save_with`, which is tested here."""
    sys.modules["released"] = page = ModuleType("released")
    blocks = code_blocks(ROOT / "tests/stored/recipes/7555528.md")
    assert hooks in blocks
    os.makedirs("released", exist_ok=True)
    os.chdir("released")
    exec("\n".join(blocks), vars(page))
    for each in (check_lightning, check_transformers, check_accelerate, check_adaptive_growth):
        each(page)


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
    assert_same(page.module.model, plain := plain_run(page)[0], 1e-5)
    assert_same(fit(page, page.MicroBatched()), plain, 1e-5)
    accumulated = fit(page, page.Module(), accumulate_grad_batches=3)
    assert_same(accumulated, plain_run(page, each=3)[0], 1e-5)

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
    for resume in (None, 10):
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
    assert_same(trained(page, resume=10), page.trainer.model)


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
    page.new_schedule = lambda optimizer: AdaptiveGrowth(optimizer, 2)
    options = {"max_steps": 90, "save_steps": 40, "learning_rate": 0.1}
    (first := page.new_trainer(**options)).train()
    assert first.sampler.batch_size_at(89) > 2
    assert_same(trained(page, resume=80, **options), first.model)
