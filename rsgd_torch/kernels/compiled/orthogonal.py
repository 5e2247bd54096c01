"""A real tensor of any shape, read as one matrix on the Stiefel manifold."""

import torch

from ..orthogonal import is_wide
from . import stiefel_qr
from .stacks import Layout


class Kernel(stiefel_qr.Kernel):
    @staticmethod
    def layout(shape: torch.Size) -> Layout:
        return Layout(1, shape[0], shape.numel() // shape[0], not is_wide(shape))
