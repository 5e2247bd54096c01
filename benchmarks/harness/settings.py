"""All that defines one run on a given problem."""

from dataclasses import dataclass

from torch import Tensor

from rsgd_torch import (
    RSGD,
    ExponentialGrowth,
    IncreasingBatchSampler,
    PolynomialGrowth,
    WarmupDecayLR,
)


@dataclass(frozen=True)
class Settings:
    """The fields are the flags of the same names, and the defaults are the paper's.

    A stored run that lacks a field had its default, so a default must never change.
    """

    batch: str
    batch_size: int
    lr: float
    steps: int = 3000
    every: int = 1000
    growth: float = 3.0
    slope: float = 2.0
    power: float = 2.0
    max_batch_size: int | None = None
    micro_batch_size: int | None = None
    momentum: float = 0.0
    decay: str = "cosine"
    decay_power: float = 2.0
    min_lr: float = 0.0
    warmup: str | None = None
    warmup_steps: int = 0
    warmup_every: int = 200
    warmup_growth: float = 1.7 ** (1 / 3)
    warmup_slope: float = 0.125
    warmup_power: float = 2.0
    seed: int = 0
    eval_every: int | None = None
    tolerance: float | None = None

    @property
    def label(self) -> str:
        """The batch schedule, fit for a file name."""
        if self.batch == "constant":
            return f"constant-{self.batch_size}"
        growth = f"x{self.growth:g}" if self.batch == "exponential" else ""
        return f"{self.batch}-{self.batch_size}{growth}-every-{self.every}"

    @property
    def schedule(self) -> int | ExponentialGrowth | PolynomialGrowth:
        if self.batch == "exponential":
            return ExponentialGrowth(self.batch_size, self.growth, self.every)
        if self.batch == "polynomial":
            return PolynomialGrowth(self.batch_size, self.slope, self.power, self.every)
        return self.batch_size

    def sampler(self, size: int) -> IncreasingBatchSampler:
        return IncreasingBatchSampler(
            range(size),
            self.schedule,
            self.steps,
            replacement=True,
            max_batch_size=self.max_batch_size,
            micro_batch_size=self.micro_batch_size,
            seed=self.seed,
        )

    def optimizer(self, params: list[Tensor]) -> tuple[RSGD, WarmupDecayLR]:
        warmup: ExponentialGrowth | PolynomialGrowth | None = None
        if self.warmup == "exponential":
            warmup = ExponentialGrowth(1, self.warmup_growth, self.warmup_every)
        elif self.warmup == "polynomial":
            warmup = PolynomialGrowth(1, self.warmup_slope, self.warmup_power, self.warmup_every)
        optimizer = RSGD(params, lr=self.lr, momentum=self.momentum)
        return optimizer, WarmupDecayLR(
            optimizer,
            self.steps,
            self.decay,
            warmup=warmup,
            warmup_steps=self.warmup_steps,
            min_lr=self.min_lr,
            power=self.decay_power,
        )


def smallest_batch(size: int) -> int:
    """The paper's first batch for N samples: 3⁻⁵ of the largest power of 3 below N."""
    batch = 1
    while batch * 3**6 < size:
        batch *= 3
    return batch
