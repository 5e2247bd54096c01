"""One small training problem, for every kind of loop to agree on."""

import geoopt
import torch

from rsgd_torch import RSGD, ExponentialGrowth, IncreasingBatchSampler, WarmupDecayLR

STEPS = 12
DATA = torch.randn(23, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.basis = geoopt.ManifoldParameter(torch.eye(6, 2).double(), manifold=geoopt.Stiefel())
        self.centre = torch.nn.Parameter(torch.zeros(6).double())

    def forward(self, x):
        x = x - self.centre
        return (x - x @ self.basis @ self.basis.T).square().sum(1).mean()


def sampler(total_steps=STEPS, **more):
    """Sizes 3, 7 and 15, which divide unevenly. The first epoch ends on a batch of 1."""
    schedule = ExponentialGrowth(3, 2.2, 5)
    return IncreasingBatchSampler(DATA, schedule, total_steps, **more)


def optimizers(model):
    optimizer = RSGD(model.parameters(), lr=0.05, momentum=0.9)
    return optimizer, WarmupDecayLR(optimizer, STEPS, warmup_steps=2)


def plain_run(total_steps=STEPS):
    """The parameters after one process's whole batches."""
    model, batches = Model(), sampler(total_steps)
    optimizer, scheduler = optimizers(model)
    while scheduler.last_epoch < STEPS:
        for indices in list(batches)[: STEPS - scheduler.last_epoch]:
            optimizer.zero_grad()
            model(DATA[indices]).backward()
            optimizer.step()
            scheduler.step()
    return model.state_dict()


class Run:
    """The loop with micro-batches, which can stop, be saved and go on."""

    def __init__(self, total_steps, kind=torch.utils.data.DataLoader, workers=0, wrap=None, **more):
        self.model = Model()
        self.forward = wrap(self.model) if wrap else self.model
        self.optimizer, self.scheduler = optimizers(self.model)
        self.sampler = sampler(total_steps, micro_batch_size=2, **more)
        self.loader = kind(DATA, batch_sampler=self.sampler, num_workers=workers)

    def steps(self):
        """Yields after each step."""
        while self.scheduler.last_epoch < STEPS:
            for step in self.sampler.steps(
                self.loader, no_sync=getattr(self.forward, "no_sync", None)
            ):
                self.optimizer.zero_grad()
                for batch, weight in step:
                    (weight * self.forward(batch)).backward()
                self.optimizer.step()
                self.scheduler.step()
                yield step.index + 1
                if step.index + 1 == STEPS:
                    return

    def finish(self):
        for _ in self.steps():
            pass
        return self.model.state_dict()

    def _parts(self):
        position = self.loader if hasattr(self.loader, "state_dict") else self.sampler
        return self.model, self.optimizer, self.scheduler, position

    def save(self, path):
        torch.save([part.state_dict() for part in self._parts()], path)

    def load(self, path, position=True):
        for part, state in list(zip(self._parts(), torch.load(path), strict=True))[: 3 + position]:
            part.load_state_dict(state)
        return self
