"""All that the optimizers share: options, state, checkpoints, warnings and the step's outline."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, overload

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from .. import _checks, _torch
from ..kernels.lookup import plain_kernel
from ..kernels.precision import HALF, full_precision
from . import diagnosis
from .buckets import Plan, barriers, stretches
from .rollback import Snapshot
from .rule import Group, Rule
from .update import update

_REFUSED = {
    "differentiable": "the step works in place, outside autograd",
    "capturable": "the step reads values back from the device, which a CUDA graph cannot",
}


class RiemannianOptimizer(Optimizer):
    """A subclass gives its rule, and checks the options that are its own."""

    _rule: Rule
    _family: ClassVar[str]  # as in "plain SGD"
    _marks: ClassVar[tuple[str, ...]]  # options that, together, only this family's groups have

    def __init__(self, params: ParamsT, options: Group, **torch_only: Any) -> None:
        self._warned: set[str] = set()
        super().__init__(params, self._checked(options | torch_only))
        if diagnosis.is_a_shard(self):
            self._warned.add("unconstrained")  # the manifolds may all be on other ranks
        self._warn_if_unconstrained()

    def _checked(self, options: Group) -> Group:
        """A group's options, as plain values."""
        for name, reason in _REFUSED.items():
            if _checks.flag(name, options.get(name, False)):
                raise ValueError(f"{name}=True is not supported, as {reason}: leave it out")
        _checks.flag("fused", options.get("fused") or False)
        lr, foreach = options["lr"], options["foreach"]
        rate = _checks.at_least("lr", lr.detach() if isinstance(lr, Tensor) else lr, 0)
        return {
            "lr": lr if isinstance(lr, Tensor) else rate,
            "weight_decay": _checks.at_least("weight_decay", options["weight_decay"], 0),
            "maximize": _checks.flag("maximize", options["maximize"]),
            "stabilize": _checks.optional_integer("stabilize", options["stabilize"], 1),
            "foreach": None if foreach is None else _checks.flag("foreach", foreach),
            "error_if_nonfinite": _checks.flag("error_if_nonfinite", options["error_if_nonfinite"]),
        }

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        try:
            param_group.update(self._checked(param_group))
            for param in param_group["params"]:
                self._refuse_if_unsupported(param, param_group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        param_group.setdefault("step", 0)
        self._inspect_afresh()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state of this optimizer's, or of its like in torch or geoopt."""
        super().load_state_dict(state_dict)
        # torch has rounded each slot to its parameter's type.
        saved = (index for group in state_dict["param_groups"] for index in group["params"])
        for index, param in zip(saved, self._all_params(), strict=False):
            if self._rule.PRECISE_SLOTS and param.dtype in HALF and plain_kernel(param):
                for name, value in state_dict["state"].get(index, {}).items():
                    if isinstance(self.state[param].get(name), Tensor):
                        self.state[param][name] = value.to(param.device, torch.float32)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Also reached by load_state_dict, with checkpoints from geoopt or torch.
        previous = getattr(self, "param_groups", None) or state["param_groups"]
        defaults = state.get("defaults") or self.defaults
        for group, ours in zip(state["param_groups"], previous, strict=True):
            if not all(name in group for name in self._marks):
                raise ValueError(
                    f"the state is not from an {self._family} optimizer: load one that "
                    f"{type(self).__name__}, torch.optim.{self._family}, or geoopt's "
                    f"Riemannian{self._family} or SparseRiemannian{self._family} wrote"
                )
            entries = {p: state["state"][p] for p in group["params"] if state["state"].get(p)}
            for param, entry in entries.items():
                _tidy(entry, param, diagnosis.name_of(param, state["param_groups"]))
            self._adopt(group, list(entries.values()))
            for name, default in defaults.items():
                if name != "differentiable":
                    group.setdefault(name, ours.get(name, default))
            group.setdefault("step", max((e.get("step", 0) for e in entries.values()), default=0))
        super().__setstate__(state)
        self.__dict__.setdefault("_warned", set())
        self._inspect_afresh()

    def _adopt(self, group: Group, entries: list[dict[str, Any]]) -> None:
        """Mend what another optimizer of the family stored differently."""

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As in torch, whose profiler record is left out when nothing profiles."""
        if torch.compiler.is_compiling() or not set_to_none or _torch.is_profiling():
            super().zero_grad(set_to_none)
            return
        for group in self.param_groups:
            for param in group["params"]:
                param.grad = None

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], Any]) -> Any: ...
    @_torch.with_hooks
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. `closure`, if given, computes the loss and its gradient first."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling():
            self._step_untraced()
        else:
            self._step()
        return loss

    # The kernels branch on values, so under torch.compile they run as they are.
    @_torch.untraced
    def _step_untraced(self) -> None:
        self._step()

    def _step(self) -> None:
        grad_enabled = torch.is_grad_enabled()
        _torch.set_grad_enabled(False)
        try:
            if self._uninspected:
                self._inspect()
            for group in self.param_groups:
                if group["error_if_nonfinite"]:
                    self._apply_or_undo()
                    break
            else:
                self._apply()
            for group in self.param_groups:
                group["step"] += 1
                if group["stabilize"] and group["step"] % group["stabilize"] == 0:
                    self.stabilize_group(group)
        finally:
            _torch.set_grad_enabled(grad_enabled)

    def _apply(self) -> None:
        number, plans = 0, self._plans
        for group in self.param_groups:
            params = group["params"]
            for some in stretches(params, self._barriers) if self._barriers else [params]:
                plans[number] = update(some, self._rule, group, self.state, plans.get(number))
                number += 1

    def _apply_or_undo(self) -> None:
        snapshot = Snapshot(self._all_params(), self.state)
        watched = [p for g in self.param_groups if g["error_if_nonfinite"] for p in g["params"]]
        try:
            self._apply()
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
    def stabilize_group(self, group: Group) -> None:
        """`stabilize` for one group."""
        for param in group["params"]:
            if (kernel := plain_kernel(param)) is None:
                continue
            dtype = kernel.working_dtype(param)
            slot = self.state.get(param, {}).get(self._rule.CARRIED)
            try:
                with full_precision(param):
                    point, carried = kernel.project(
                        param.to(dtype), None if slot is None else slot.to(dtype)
                    )
            except RuntimeError:
                if param.isfinite().all():
                    raise
                continue  # NaN has no projection
            param.copy_(point)
            if slot is not None:
                slot.copy_(carried)

    def _all_params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _inspect_afresh(self) -> None:
        self._uninspected = [(p, group) for group in self.param_groups for p in group["params"]]
        self._barriers: set[int] = set()
        self._plans: dict[int, Plan | None] = {}

    def _inspect(self) -> None:
        """Check each parameter the first time that it is stepped."""
        with _torch.without_subclass_lookup():
            due = [pair for pair in self._uninspected if pair[0].grad is not None]
        if not due:
            return
        self._warn_if_unconstrained()
        for param, group in due:
            self._refuse_if_unsupported(param, group)
            if "off" not in self._warned and diagnosis.is_off_manifold(param):
                self._warned.add("off")
                name = diagnosis.name_of(param, self.param_groups)
                warnings.warn(diagnosis.OFF_MANIFOLD.format(name), stacklevel=2)
        self._barriers = barriers(self._all_params())
        self._uninspected = [pair for pair in self._uninspected if pair[0].grad is None]

    def _refuse_if_unsupported(self, param: Tensor, group: Group) -> None:
        if (reason := diagnosis.unsupported(param, len(self._rule.slots(group)))) is not None:
            raise TypeError(f"{diagnosis.name_of(param, self.param_groups)} {reason}")

    def _warn_if_unconstrained(self) -> None:
        if "unconstrained" in self._warned or any(
            hasattr(p, "manifold") for p in self._all_params()
        ):
            return
        self._warned.add("unconstrained")
        warnings.warn(diagnosis.NO_MANIFOLD.format(type(self).__name__, self._family), stacklevel=4)


def _tidy(entry: dict[str, Any], param: Tensor, name: str) -> None:
    """Bring a loaded entry to our form: a whole number of steps, and dense slots."""
    for key, value in list(entry.items()):
        if value is None:
            del entry[key]
        elif key == "step":
            entry[key] = int(value)
        elif isinstance(value, Tensor):
            if value.shape != param.shape:
                raise ValueError(
                    f"the state's {key} has the shape {tuple(value.shape)}, but {name} has "
                    f"{tuple(param.shape)}: give the parameters in the order of the saved run"
                )
            entry[key] = value.to_dense() if value.is_sparse else value
