"""The indices of a global batch.

Saved states name a position in these streams, so the streams are part of the stored format.
"""

import hashlib

import torch
from torch import Tensor

from .plan import Cut


class Draws:
    """Independent draws seeded by the step, or slices of permutations seeded by their number."""

    def __init__(self, length: int, replacement: bool, seed: int) -> None:
        self.length = length
        self.replacement = replacement
        self._key = int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:4], "little")
        self._generator = torch.Generator(device="cpu")
        self._held: tuple[int, Tensor] | None = None

    def indices(self, cut: Cut) -> Tensor:
        if self.replacement:
            # 63 random bits: randint reduces 32, which favours low indices in a large data set.
            bits = torch.empty(cut.size, dtype=torch.int64, device="cpu")
            return bits.random_(generator=self._seeded(cut.step)).remainder_(self.length)
        number, first = divmod(cut.offset, self.length)
        spill = first + cut.size - self.length
        if spill <= 0:
            return self._permutation(number)[first : first + cut.size].clone()
        tail = self._permutation(number)[first:].clone()
        return torch.cat([tail, self._permutation(number + 1)[:spill]])

    def _permutation(self, number: int) -> Tensor:
        if self._held is None or self._held[0] != number:
            self._held = None  # free the old one first
            order = torch.randperm(self.length, generator=self._seeded(number), device="cpu")
            self._held = number, order
        return self._held[1]

    def _seeded(self, counter: int) -> torch.Generator:
        # The generator keeps 32 bits of its seed. An odd multiplier gives each counter its own.
        return self._generator.manual_seed((self._key + counter * 0x9E3779B1) % 2**32)
