"""A small loop with an adaptive batch, for the tests of `AdaptiveGrowth` to vary."""

import geoopt
import torch
from helpers import saved_and_loaded
from torch.utils.data import DataLoader

from rsgd_torch import RSGD, AdaptiveGrowth, IncreasingBatchSampler

STEPS = 100
DATA = torch.randn(150, 12, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
DATA = DATA * 0.9 ** torch.arange(12)


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.basis = geoopt.ManifoldParameter(torch.eye(12, 2).double(), manifold=geoopt.Stiefel())
        self.centre = torch.nn.Parameter(torch.zeros(12).double())
        self.table = torch.nn.Parameter(torch.zeros(5, 12).double())

    def forward(self, rows):
        offsets = torch.nn.functional.embedding(rows % 5, self.table, sparse=True)
        x = DATA[rows] - self.centre
        errors = x.square().sum(1) - (x @ self.basis).square().sum(1)
        return (errors + (DATA[rows] - offsets).square().sum(1)).mean()


class Run:
    """It has a constrained, a plain and a sparse parameter, with momentum."""

    def __init__(self, total_steps=STEPS, kind=DataLoader, workers=0, **more):
        self.forward = self.model = Model()
        self.optimizer = RSGD(self.model.parameters(), lr=0.1, momentum=0.5)
        self.schedule = AdaptiveGrowth(self.optimizer, 6)
        self.sampler = IncreasingBatchSampler(DATA, self.schedule, total_steps, **more)
        self.loader = kind(range(len(DATA)), batch_sampler=self.sampler, num_workers=workers)
        self.taken = 0

    def steps(self):
        """Yields after each step."""
        while self.taken < STEPS:
            for rows in self.loader:
                self.optimizer.zero_grad()
                self.forward(rows).backward()
                self.optimizer.step()
                self.taken += 1
                yield self.taken
                if self.taken == STEPS:
                    return

    def finish(self):
        for _ in self.steps():
            pass
        return self.outcome()

    def outcome(self):
        values = torch.cat([param.detach().flatten() for param in self.model.parameters()])
        return self.schedule.milestones, self.schedule.grad_norm, values.tolist()

    def _parts(self):
        position = self.loader if hasattr(self.loader, "state_dict") else self.sampler
        return self.model, self.optimizer, position

    def save(self):
        return saved_and_loaded([self.taken, *(part.state_dict() for part in self._parts())])

    def load(self, saved):
        self.taken, *states = saved_and_loaded(saved)
        for part, state in reversed(list(zip(self._parts(), states, strict=True))):
            part.load_state_dict(state)
        return self
