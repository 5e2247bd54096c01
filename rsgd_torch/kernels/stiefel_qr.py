"""The Stiefel manifold with the Euclidean metric and the QR retraction."""

import torch
from torch import Tensor

from ..orthogonal import is_wide
from .algebra import add, householder, identity, inner, minus_product, sym, tall_product
from .base import MatrixKernel, Moved

# Cholesky-QR wins on a thin matrix from this n·r², and on a stack of this many small ones.
_CHOLESKY_FROM = 300_000
_CHOLESKY_FROM_COUNT = 16
# The most by which Cholesky-QR may magnify rounding error before Householder takes over.
_MAX_MAGNIFICATION = 6.0


class StiefelQR(MatrixKernel):
    compiled = "stiefel_qr:CompiledStiefelQR"

    def gradient(self, x: Tensor, g: Tensor) -> Tensor:
        """G − X·sym(XᵀG)."""
        return minus_product(g, x, sym(inner(x, g)))

    def retract(self, x: Tensor, d: Tensor, lr: float, v: Tensor | None) -> Moved:
        """The Q of X + U = QR. Transport is projection."""
        y = _q_factor(add(x, d, -lr))
        return y, None if v is None else self.gradient(y, v)


class OrthogonalQR(StiefelQR):
    """A real tensor of any shape, read as one tall matrix."""

    compiled = "stiefel_qr:CompiledOrthogonalQR"

    def arranged(self, tensor: Tensor, shape: torch.Size) -> Tensor:
        matrix = tensor.flatten(1 - len(shape))
        return matrix.mT if is_wide(shape) else matrix

    def restored(self, tensor: Tensor, shape: torch.Size) -> Tensor:
        return tensor.mT if is_wide(shape) else tensor


def _q_factor(w: Tensor) -> Tensor:
    """Cholesky-QR's result must be checked, and off the CPU that would wait for the device."""
    n, r = w.shape[-2:]
    large = n * r**2 >= _CHOLESKY_FROM and n >= 2 * r
    many = w.dim() == 3 and len(w) >= _CHOLESKY_FROM_COUNT and r <= 32
    return _cholesky_qr(w) if w.is_cpu and (large or many) else householder(w)


def _cholesky_qr(w: Tensor) -> Tensor:
    """WL⁻ᵀ, where WᵀW = LLᵀ."""
    gram = inner(w, w)
    lower, failed = torch.linalg.cholesky_ex(gram)
    inverse = torch.linalg.solve_triangular(lower, identity(gram.shape[-1], gram), upper=False)
    q = tall_product(w, inverse.mT)
    # An error of ε·‖column i‖·‖column j‖ in the Gram matrix reaches QᵀQ through this factor.
    squared_norms = gram.diagonal(0, -2, -1).unsqueeze(-2)
    magnification = inverse.mul_(inverse).mul_(squared_norms).sum(-1).amax(-1)
    accurate = (magnification <= _MAX_MAGNIFICATION) & (failed == 0)
    if accurate.all():
        return q
    return torch.where(accurate[..., None, None], q, householder(w))
