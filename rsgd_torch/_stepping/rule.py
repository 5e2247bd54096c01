"""What an optimizer asks of its rule, and what rules share."""

from typing import Any, Protocol

from torch import Tensor

from ..kernels.geometry import Array, Geometry

Group = dict[str, Any]


class Rule(Protocol):
    """The modules beside this one have this form.

    A parameter's state is a few slots: tensors of its shape, which start at zero. Its `age` is
    the number of steps that it has taken; a rule that does not count them gets 0 or 1.
    """

    CARRIED: str  # the slot that is a tangent vector. It comes first, and the others are real
    COUNTS_STEPS: bool  # under "step", in each parameter's state
    PRECISE_SLOTS: bool  # a half-precision manifold parameter keeps them in float32

    def slots(self, group: Group) -> tuple[str, ...]:
        """The names of the slots, under the group's options."""

    def step(
        self,
        geometry: Geometry,
        point: Array,
        grad: Array,
        slots: list[Array],
        age: int,
        lr: float,
        group: Group,
    ) -> list[Array]:
        """The new point, and then the new slots. No argument is written to."""

    def step_flat(
        self,
        params: list[Tensor],
        grads: list[Tensor],
        slots: list[list[Tensor]],
        age: int,
        group: Group,
    ) -> None:
        """torch's own step, in place, for plain parameters of one type and device."""


def decayed_gradient(
    geometry: Geometry, point: Array, grad: Array, maximize: bool, decay: float
) -> Array:
    """The Euclidean gradient of what is minimized: ±loss + λ‖x‖²/2."""
    if maximize:
        grad = -grad
    return geometry.add(grad, point, float(decay)) if decay else grad
