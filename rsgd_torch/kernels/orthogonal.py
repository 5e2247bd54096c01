"""A real tensor of any shape, read as one matrix on the Stiefel manifold."""

import torch
from torch import Tensor

from .stiefel_qr import StiefelQR


class OrthogonalQR(StiefelQR):
    compiled = "orthogonal"

    def arranged(self, tensor: Tensor, shape: torch.Size) -> Tensor:
        matrix = tensor.flatten(1 - len(shape))
        return matrix.mT if is_wide(shape) else matrix

    def restored(self, tensor: Tensor, shape: torch.Size) -> Tensor:
        return tensor.mT if is_wide(shape) else tensor


def is_wide(shape: torch.Size) -> bool:
    return shape[0] ** 2 < shape.numel()
