"""The Lightning and Accelerate recipes equal the plain loop. Run as a script, this is a rank."""

import os
import sys
from pathlib import Path

import lightning
import pytest
import torch
import toy
from accelerate import Accelerator
from helpers import python, torchrun
from torch.utils.data import DataLoader


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model, self.validated = toy.Model(), []

    def train_dataloader(self):
        self.sampler = toy.sampler(start_step=self.global_step)
        return DataLoader(toy.DATA, batch_sampler=self.sampler)

    def training_step(self, x):
        share = len(x) * self.trainer.world_size / self.sampler.batch_size_at(self.global_step)
        return share * self.model(x)

    def val_dataloader(self):
        return DataLoader(toy.DATA, batch_size=len(toy.DATA))

    def validation_step(self, x):
        self.validated.append(self.global_step)

    def configure_optimizers(self):
        optimizer, scheduler = toy.optimizers(self.model)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


def with_lightning(folder, ranks, resume=None, **more):
    every = lightning.pytorch.callbacks.ModelCheckpoint(
        folder, "{step}", every_n_train_steps=1, save_top_k=-1
    )
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=ranks,
        precision="64-true",
        max_steps=toy.STEPS,
        reload_dataloaders_every_n_epochs=1,
        val_check_interval=4,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        logger=False,
        callbacks=[] if resume else [every],
        enable_checkpointing=not resume,
        enable_progress_bar=False,
        **{"use_distributed_sampler": False, **more},
    )
    trainer.fit(module := Module(), ckpt_path=resume)
    return module


def with_accelerate():
    accelerator, model = Accelerator(cpu=True), toy.Model()
    optimizer, scheduler = toy.optimizers(model)
    wrapped, optimizer = accelerator.prepare(model, optimizer)
    sampler = toy.sampler(micro_batch_size=2)
    loader = DataLoader(toy.DATA, batch_sampler=sampler)
    for step in sampler.steps(loader, no_sync=lambda: accelerator.no_sync(wrapped)):
        optimizer.zero_grad()
        for x, weight in step:
            accelerator.backward(weight * wrapped(x.to(accelerator.device)))
        optimizer.step()
        scheduler.step()
    return model.state_dict()


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_recipes(ranks, tmp_path):
    (python if ranks == 1 else torchrun)(__file__, tmp_path, cwd=tmp_path)
    for rank in range(ranks):
        validated, *ends = torch.load(tmp_path / f"rank{rank}")
        assert validated == [4, 8, 12]
        torch.testing.assert_close(ends, [toy.plain_run()] * len(ends), atol=1e-12, rtol=0)


if __name__ == "__main__":
    folder, ranks = Path(sys.argv[1]), int(os.environ.get("WORLD_SIZE", 1))
    ends = [with_accelerate()]
    module = with_lightning(folder, ranks)
    ends.append(module.model.state_dict())
    for stop in (2, 4, 7, 11):
        ends.append(with_lightning(folder, ranks, folder / f"step={stop}.ckpt").model.state_dict())
    torch.save([module.validated, *ends], folder / f"rank{os.environ.get('RANK', 0)}")
    if ranks > 1:
        with pytest.raises(TypeError, match="use_distributed_sampler=False"):
            with_lightning(folder, ranks, use_distributed_sampler=True)
