"""The exact answer: the rows' second moment C = XᵀX / N and its eigenvectors, in float64."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batches import ORDERED_LENGTH, Rows


class Moment:
    """With fewer rows than columns C is never formed, and there are only N `eigenvectors`.

    The eigenvalues fall, and there are always n.
    """

    def __init__(self, data: Rows) -> None:
        size, dimension = data.stored.shape
        self._whole: Tensor | None = None
        if size < dimension:
            vectors, roots, _ = torch.linalg.svd(data.rows.double().T, full_matrices=False)
            values = roots.square() / size
            self.eigenvalues, self.eigenvectors = pad(values, (0, dimension - size)), vectors
            self.trace = values.sum()
            return
        self._whole = data.like.new_zeros(dimension, dimension, dtype=torch.float64)
        buffer = self._whole.new_empty(ORDERED_LENGTH, dimension)
        for piece in data.in_order():
            wide = buffer[: len(piece)].copy_(piece)
            self._whole.addmm_(wide.T, wide, alpha=1 / size)
        values, vectors = torch.linalg.eigh(self._whole)
        self.eigenvalues, self.eigenvectors = values.flip(0), vectors.flip(1)
        self.trace = self._whole.trace()

    def __matmul__(self, basis: Tensor) -> Tensor:
        if self._whole is not None:
            return self._whole @ basis
        vectors = self.eigenvectors
        return vectors @ (self.eigenvalues[: vectors.shape[1], None] * (vectors.T @ basis))
