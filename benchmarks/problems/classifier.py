"""A small image classifier whose hidden layers are orthogonal. Biases and the head are plain."""

from itertools import pairwise

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from rsgd_torch import riemannian_grad_norm

from ..datasets.types import checksum
from . import base
from .batches import upload

Labelled = tuple[Tensor, Tensor]

_HIDDEN = (128, 64)
_CLASSES = 10
_EVALUATION_BATCH = 4096


class Classifier:
    def __init__(
        self, name: str, train: Labelled, test: Labelled, device: torch.device, free: bool = False
    ) -> None:
        """`free` layers start at the same weights, and have no constraint."""
        mean, deviation = train[0].mean(), train[0].std()
        self.train, self.test = (
            (((images - mean) / deviation).to(device), labels.to(device))
            for images, labels in (train, test)
        )
        self.size, dimension = train[0].shape
        self.device, self.evaluation_cost, self.free = device, self.size, free
        self.widths = [dimension, *(min(width, dimension) for width in _HIDDEN)]
        self.identity = base.identify(
            "classifier",
            name,
            self.train[0],
            samples=self.size,
            dimension=dimension,
            checksum=checksum(*train, *test),
            **base.if_set(free=free),
        )

    def start(self, seed: int) -> list[Tensor]:
        generator, like = torch.Generator().manual_seed(seed), self.train[0]
        params = []
        for inputs, outputs in pairwise(self.widths):
            weight = torch.linalg.qr(torch.randn(inputs, outputs, generator=generator).double()).Q
            weight = base.parameter(weight, geoopt.Stiefel(canonical=False), like)
            params.append(weight.detach().requires_grad_() if self.free else weight)
            params.append(like.new_zeros(outputs, requires_grad=True))
        head = like.new_zeros(self.widths[-1], _CLASSES, requires_grad=True)
        return [*params, head, like.new_zeros(_CLASSES, requires_grad=True)]

    def accumulate(self, params: list[Tensor], indices: Tensor, weight: float) -> None:
        indices = upload(indices, self.device)
        images, labels = (tensor.index_select(0, indices) for tensor in self.train)
        (weight * cross_entropy(_logits(params, images), labels)).backward()

    def evaluate(self, params: list[Tensor]) -> dict[str, float]:
        for param in params:
            param.grad = None
        loss = self.train[0].new_zeros((), dtype=torch.float64)
        for images, labels in zip(*(t.split(_EVALUATION_BATCH) for t in self.train), strict=True):
            part = cross_entropy(_logits(params, images), labels, reduction="sum") / self.size
            part.backward()
            loss += part.detach()
        with torch.no_grad():
            right = _logits(params, self.test[0]).argmax(1) == self.test[1]
        return {
            "loss": float(loss),
            "grad_norm": float(riemannian_grad_norm(params)),
            "test_accuracy": float(right.double().mean()),
        }

    def conclude(self, params: list[Tensor]) -> dict[str, float]:
        return {}


def _logits(params: list[Tensor], images: Tensor) -> Tensor:
    *hidden, (head, head_bias) = zip(params[::2], params[1::2], strict=True)
    for weight, bias in hidden:
        images = torch.addmm(bias, images, weight).relu()
    return torch.addmm(head_bias, images, head)
