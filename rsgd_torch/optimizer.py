"""Riemannian stochastic gradient descent."""

import warnings
from collections.abc import Callable
from typing import Any, overload

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from ._stepping import diagnosis
from ._stepping.buckets import Bucket, gather
from ._stepping.geometry import is_flat
from ._stepping.precision import full_precision, promoted
from ._stepping.rollback import Snapshot
from ._stepping.update import update

__all__ = ["RSGD"]

Work = list[tuple[dict[str, Any], list[Bucket]]]


class RSGD(Optimizer):
    """SGD on whatever geoopt manifold each parameter carries.

    The step is ``manifold.retr(x, -lr * manifold.egrad2rgrad(x, grad))``. On plain parameters it
    is `torch.optim.SGD`'s. Momentum follows torch, and is transported by the manifold. A sparse
    gradient moves only its own rows, with their momentum and weight decay.

    Args:
        params, lr, momentum, dampening, weight_decay, nesterov, maximize: as in `torch.optim.SGD`.
        stabilize: project every parameter onto its manifold after each so many steps.
        foreach: False selects the plain step: one parameter at a time, by the manifold's methods.
        error_if_nonfinite: when a step would give NaN or infinity, raise a `RuntimeError` and
            leave all parameters and state as they were.

    >>> import geoopt
    >>> point = geoopt.ManifoldParameter(torch.tensor([1.0, 0.0]), manifold=geoopt.Sphere())
    >>> point.grad = torch.tensor([5.0, -1.0])
    >>> RSGD([point], lr=0.75).step()
    >>> point.data
    tensor([0.8000, 0.6000])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0,
        dampening: float = 0,
        weight_decay: float = 0,
        nesterov: bool = False,
        *,
        maximize: bool = False,
        stabilize: int | None = None,
        foreach: bool | None = None,
        error_if_nonfinite: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "nesterov": nesterov,
            "maximize": maximize,
            "stabilize": stabilize,
            "foreach": foreach,
            "error_if_nonfinite": error_if_nonfinite,
        }
        self._warned: set[str] = set()
        super().__init__(params, diagnosis.checked_options(defaults))
        self._warn_if_unconstrained()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            param_group.update(diagnosis.checked_options(param_group))
            for param in param_group["params"]:
                self._refuse_if_unsupported(param)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        param_group.setdefault("step", 0)
        self._inspect_afresh()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Also reached by load_state_dict, with checkpoints from geoopt or torch.optim.SGD.
        previous = getattr(self, "param_groups", None) or state["param_groups"]
        defaults = state.get("defaults") or self.defaults
        for group, ours in zip(state["param_groups"], previous, strict=True):
            if "momentum" not in group:
                raise ValueError(
                    "the state is not from an SGD optimizer: load one that RSGD, geoopt's "
                    "RiemannianSGD or SparseRiemannianSGD, or torch.optim.SGD wrote"
                )
            for name, default in defaults.items():
                if name != "differentiable":
                    group.setdefault(name, ours.get(name, default))
            group.setdefault("step", 0)
        for entry in state["state"].values():
            if (buffer := entry.pop("momentum_buffer", None)) is not None:
                entry["momentum_buffer"] = buffer.to_dense()
        super().__setstate__(state)
        self.__dict__.setdefault("_warned", set())
        self._inspect_afresh()

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], Any]) -> Any: ...
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. `closure`, if given, computes the loss and its gradient first."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling():
            self._step_uncompiled()
        else:
            self._step()
        return loss

    # The kernels branch on values, so under torch.compile they run as they are.
    @torch._disable_dynamo
    def _step_uncompiled(self) -> None:
        self._step()

    def _step(self) -> None:
        grad_enabled = torch.is_grad_enabled()
        torch._C._set_grad_enabled(False)  # no_grad() would be a tenth of a small step
        try:
            work = [(group, gather(group, self.state)) for group in self.param_groups]
            if self._uninspected:
                self._inspect(work)
            for group in self.param_groups:
                if group["error_if_nonfinite"]:
                    self._apply_or_undo(work)
                    break
            else:
                self._apply(work)
            for group in self.param_groups:
                group["step"] += 1
                if group["stabilize"] and group["step"] % group["stabilize"] == 0:
                    self.stabilize_group(group)
        finally:
            torch._C._set_grad_enabled(grad_enabled)

    def _apply(self, work: Work) -> None:
        for group, buckets in work:
            for bucket in buckets:
                update(bucket, group, self.state)

    def _apply_or_undo(self, work: Work) -> None:
        snapshot = Snapshot([bucket for _, buckets in work for bucket in buckets], self.state)
        watched = [
            each for group, buckets in work if group["error_if_nonfinite"] for each in buckets
        ]
        try:
            self._apply(work)
            if (param := snapshot.nonfinite(watched)) is not None:
                raise RuntimeError(
                    f"the step would make {diagnosis.name_of(param, self.param_groups)} "
                    "non-finite (NaN or infinite), so nothing was changed: check the gradient, "
                    "clip it, or lower lr"
                )
        except BaseException:
            snapshot.restore()
            raise

    def stabilize(self) -> None:
        """Project every parameter onto its manifold, and its momentum onto the tangent space."""
        for group in self.param_groups:
            self.stabilize_group(group)

    @torch.no_grad()
    def stabilize_group(self, group: dict[str, Any]) -> None:
        """`stabilize` for one group."""
        for param in group["params"]:
            if is_flat(getattr(param, "manifold", None)):
                continue
            with full_precision(param):
                try:
                    point = param.manifold.projx(promoted(param))
                except RuntimeError:
                    if param.isfinite().all():
                        raise
                    continue  # NaN has no projection
                param.copy_(point)
                if (buffer := self.state.get(param, {}).get("momentum_buffer")) is not None:
                    buffer.copy_(param.manifold.proju(point, promoted(buffer)))

    def _inspect_afresh(self) -> None:
        self._uninspected = {id(param) for group in self.param_groups for param in group["params"]}

    def _inspect(self, work: Work) -> None:
        """Check each parameter the first time that it is stepped."""
        for _, buckets in work:
            for bucket in buckets:
                if self._uninspected.isdisjoint(map(id, bucket.params)):
                    continue
                if bucket.geometry is None:
                    self._warn_if_unconstrained()
                else:
                    for param in bucket.params:
                        self._refuse_if_unsupported(param)
                    self._warn_if_off_manifold(bucket)
                self._uninspected.difference_update(map(id, bucket.params))

    def _refuse_if_unsupported(self, param: Tensor) -> None:
        if (reason := diagnosis.unsupported(param)) is not None:
            raise TypeError(f"{diagnosis.name_of(param, self.param_groups)} {reason}")

    def _warn_if_unconstrained(self) -> None:
        params = (param for group in self.param_groups for param in group["params"])
        if "unconstrained" not in self._warned and not any(hasattr(p, "manifold") for p in params):
            self._warned.add("unconstrained")
            warnings.warn(diagnosis.NO_MANIFOLD, stacklevel=3)

    def _warn_if_off_manifold(self, bucket: Bucket) -> None:
        if "off" not in self._warned and (param := diagnosis.off_manifold(bucket)) is not None:
            self._warned.add("off")
            warnings.warn(
                f"{diagnosis.name_of(param, self.param_groups)} does not lie on its manifold, so "
                "its steps are not Riemannian ones. Start it at manifold.random(...), or call "
                "its proj_() under torch.no_grad().",
                stacklevel=2,
            )
