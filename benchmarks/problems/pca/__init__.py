"""Principal component analysis on the Stiefel manifold: the mean of ‖x − UUᵀx‖² over the rows x."""

import geoopt
import numpy as np
import torch
from torch import Tensor

from ...datasets.types import Matrix
from .. import base, compiled
from ..batches import WHITE, Rows, distinct
from .moment import Moment

# A loss below this share of the data's mean square is rounding, and is reported as 0.
_ROUNDING = 1e-10
_MAX_COMPILED_RANK = 32  # above it, the matrix library is faster


class PCA:
    def __init__(
        self, data: Matrix, rank: int, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> None:
        """`dtype` is for rows of bytes; others keep their own."""
        self.size, self.dimension = data.rows.shape
        base.check_rank(rank, self.dimension, data.name, "columns")
        self.rank, self.device, self.preconditioned = rank, device, False
        source, small = Rows(data.rows.contiguous(), dtype), rank <= _MAX_COMPILED_RANK
        # Only the compiled loop reads bytes at no cost, and they take a quarter of the room.
        as_is = small and device.type == "cpu" and compiled.is_wanted(source.like)
        self.data = source if as_is else Rows(source.rows.to(device))
        self.identity = base.identify(
            "pca",
            data.name,
            self.data.like,
            samples=self.size,
            dimension=self.dimension,
            rank=rank,
            checksum=source.checksum(),
        )
        # For evaluation alone. Training reads the rows that were drawn.
        self.evaluation_cost = 4 * self.dimension
        self.moment = Moment(self.data)
        name = "pca_of_bytes" if self.data.packed else "pca"
        self._kernel = compiled.kernel("loops", name, self.data.like) if small else None

    def safe_rate(self) -> float:
        """0.4 of the rate at which steps overshoot: what the paper's 0.01 is for MNIST."""
        return base.rate(0.4, float(self.moment.eigenvalues[0]), self.data.like)

    def spread(self) -> float:
        """The largest of the r leading eigenvalues over the least that is more than rounding."""
        leading = self.moment.eigenvalues[: self.rank]
        real = leading[leading > _ROUNDING * leading[0]]
        return float(real[0] / real[-1]) if len(real) else 1

    def precondition(self) -> None:
        """From now on, divide a batch's gradient by the batch's own second moment of Uᵀx.

        The rate is then free of the data's scale: 0.5 is a step of subspace iteration.
        """
        self.preconditioned = self.identity["precondition"] = True

    def start(self, seed: int) -> list[Tensor]:
        basis = base.uniform_basis(self.dimension, self.rank, seed)
        return [base.parameter(basis, geoopt.Stiefel(canonical=False), self.data.like)]

    def accumulate(self, params: list[Tensor], indices: Tensor, weight: float) -> None:
        # On the manifold the loss is ‖x‖² − ‖Uᵀx‖², whose gradient is −2xxᵀU.
        basis = params[0].detach()
        if self.preconditioned:
            gradient = _preconditioned(basis, self._image(basis, indices, 1)).mul_(-2 * weight)
        else:
            gradient = self._image(basis, indices, -2 * weight)
        base.add_gradient(params[0], gradient)

    def _image(self, basis: Tensor, indices: Tensor, weight: float) -> Tensor:
        """`weight` times the mean of xxᵀU, stored by columns."""
        if (kernel := self._kernel) is None:
            total = basis.new_zeros(self.rank, self.dimension)
            for rows, weights in self.data.pieces(indices, weight):
                total.addmm_((rows @ basis).T.contiguous().mul_(weights), rows)
            return total.T
        matrix = self.data.stored.numpy()
        directions = compiled.columns(basis, (self.dimension, self.rank), multiple=2)
        samples, shares = (each.numpy() for each in distinct(indices, self.size, weight, 4))
        shares = (shares / WHITE**2 if self.data.packed else shares).astype(directions.dtype)

        def add(fours: slice, total: np.ndarray) -> None:
            part = slice(4 * fours.start, 4 * fours.stop)
            kernel(matrix, samples[part], shares[part], directions, total)

        work = 2 * len(samples) * directions.size
        return compiled.summed(add, len(samples) // 4, work, directions)[:, : self.rank]

    def evaluate(self, params: list[Tensor]) -> dict[str, float]:
        basis = params[0].detach().double()
        image = self.moment @ basis
        inside = basis.T @ image
        # Expanded in full, so that rounding in UᵀU cannot put the loss below the optimum.
        loss = self.moment.trace - 2 * inside.trace() + (inside * (basis.T @ basis)).sum()
        loss.masked_fill_(loss <= _ROUNDING * self.moment.trace, 0)
        return {"loss": float(loss), "grad_norm": 2 * float((image - basis @ inside).norm())}

    def conclude(self, params: list[Tensor]) -> dict[str, float]:
        optimum = float(self.moment.eigenvalues[self.rank :].sum())
        return {
            "optimum": optimum,
            "gap": self.evaluate(params)["loss"] - optimum,
            "subspace_distance": base.subspace_distance(
                params[0], self.moment.eigenvectors[:, : self.rank]
            ),
        }


def _preconditioned(basis: Tensor, image: Tensor) -> Tensor:
    """(I − UUᵀ)CU(UᵀCU)⁻¹ from U and CU, damped where UᵀCU is singular but for rounding."""
    limits, wide, image = torch.finfo(basis.dtype), basis.double().T, image.double().T
    inside = image @ wide.T
    outside = torch.addmm(image, inside, wide, alpha=-1)
    inside.diagonal().add_(inside.trace() * limits.eps + limits.tiny)
    result: Tensor = torch.linalg.solve_ex(inside, outside).result
    return result.to(basis.dtype).contiguous().T
