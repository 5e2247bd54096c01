"""Riemannian SGD and Adam with an increasing batch size."""

from . import _moved, theory
from .adaptive import AdaptiveGrowth
from .constraints import constrain
from .grassmann import Grassmann
from .growing_steps import GrowingSteps
from .loader import tensor_loader
from .lr_scheduler import WarmupDecayLR
from .metric import riemannian_grad_norm
from .optimizer import RSGD, RiemannianAdam, RiemannianAdamW
from .orthogonal import Orthogonal
from .plan import GrowthPlan
from .sampler import IncreasingBatchSampler
from .schedules import ExponentialGrowth, PolynomialGrowth

__version__ = "0.3.0"

_moved.register()

__all__ = [
    "RSGD",
    "AdaptiveGrowth",
    "ExponentialGrowth",
    "Grassmann",
    "GrowingSteps",
    "GrowthPlan",
    "IncreasingBatchSampler",
    "Orthogonal",
    "PolynomialGrowth",
    "RiemannianAdam",
    "RiemannianAdamW",
    "WarmupDecayLR",
    "constrain",
    "riemannian_grad_norm",
    "tensor_loader",
    "theory",
]
