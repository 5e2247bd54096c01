"""The study's problems, in two halves. The rule's constants were chosen on the first alone.

A target is a tenth of the gradient norm at which the first batch settles: the median over steps
1000 to 2000 of seed 0, to two digits. So it needs about a hundred times that batch. For
Adam it is a fifth: Adam's steps do not shrink with the noise, and no period reaches a tenth.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from rsgd_torch import RSGD, RiemannianAdam

from ...datasets import images, ratings
from ...datasets.download import DataFolder
from ...problems.base import Problem
from ...problems.completion import Completion
from ...problems.pca import PCA
from ...problems.pca.direction import LeadingDirection
from ...problems.tree import TreeDistances

_RANK = 10
_TREES = {"ball": (3, 4), "lorentz": (2, 6)}  # branching and depth
_TREE_DIMENSION = 5


class Case(NamedTuple):
    objective: str
    data: str
    method: str  # sgd, momentum or adam
    lr: float
    first: int  # the first batch
    target: float

    @property
    def name(self) -> str:
        return f"{self.objective}-{self.data}-{self.method}-{self.first}"

    def load(self, folder: DataFolder, device: torch.device) -> Problem:
        if self.objective == "tree":
            return TreeDistances(*_TREES[self.data], self.data, _TREE_DIMENSION, device)
        if self.objective == "completion":
            return Completion(ratings.load(self.data, folder, _RANK), _RANK, torch.float32, device)
        data = images.load(self.data, folder, torch.float32)
        if self.objective == "sphere":
            return LeadingDirection(data, device)
        return PCA(data, _RANK, device)

    def optimizer(self, params: list[Tensor]) -> Optimizer:
        if self.method == "adam":
            return RiemannianAdam(params, lr=self.lr)
        return RSGD(params, lr=self.lr, momentum=0.9 if self.method == "momentum" else 0)


HALVES = {
    "tuning": (
        Case("pca", "digits", "sgd", 0.04, 16, 0.14),
        Case("pca", "mnist", "sgd", 0.01, 32, 0.91),
        Case("pca", "mnist", "sgd", 0.005, 128, 0.28),
        Case("completion", "jester", "sgd", 0.0005, 32, 18),
        Case("sphere", "digits", "momentum", 0.02, 16, 0.021),
        Case("tree", "ball", "adam", 0.03, 32, 0.011),
    ),
    "held out": (
        Case("pca", "coil100", "sgd", 0.005, 32, 1.0),
        Case("pca", "coil100", "adam", 0.03, 16, 1.3),
        Case("completion", "ml-1m", "sgd", 0.0003, 16, 2.5),
        Case("completion", "jester", "momentum", 0.0001, 16, 30),
        Case("sphere", "coil100", "sgd", 0.005, 8, 0.16),
        Case("tree", "lorentz", "sgd", 3.0, 16, 0.041),
    ),
}
# A check of the command, with no download.
QUICK = {
    "tuning": (Case("sphere", "digits", "momentum", 0.02, 16, 0.1),),
    "held out": (Case("tree", "lorentz", "sgd", 3.0, 256, 0.3),),
}
