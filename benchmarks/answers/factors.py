"""A completed matrix, as an offset and a few factors for each user and each item."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from ..datasets.types import Counted, Ratings
from ..problems.completion import Completion

_PIECE_NUMBERS = 2**17


class Side(NamedTuple):
    """The users or the items. One more row follows theirs, for any id that the data lacks."""

    ids: Sequence[str]
    offsets: Tensor
    factors: Tensor
    rated: Tensor  # whether it has a rating that was trained on

    def places(self, ids: Sequence[str]) -> Tensor:
        known = {id_: place for place, id_ in enumerate(self.ids)}
        return torch.tensor([known.get(id_, len(self.ids)) for id_ in ids], dtype=torch.int64)


class Factors:
    """A rating is both offsets plus the factors' inner product, in the source's units."""

    def __init__(self, problem: Completion, basis: Tensor) -> None:
        known, centre, scale = problem.known, problem.offsets, problem.known.scale
        basis = basis.detach()
        fit, wide = problem.solver.fits(basis).cpu().double() * scale, basis.cpu().double()
        # Turned to the singular vectors: the factors fall in weight, which both sides share.
        left, weights, right = torch.linalg.svd(fit, full_matrices=False)
        own = [
            (centre.samples, left, known.samples),
            (centre.columns, wide @ right.T, known.columns),
        ]
        users, items = own if known.samples_are == "users" else own[::-1]
        self.users = _side(known.user_ids, users[0] * scale, users[1] * weights.sqrt(), users[2])
        self.items = _side(known.item_ids, items[0] * scale, items[1] * weights.sqrt(), items[2])
        self.items.offsets.add_(centre.mean * scale)
        self.mean = float(known.values.mean()) * scale
        self.range = float(known.values.min()) * scale, float(known.values.max()) * scale
        self._centred = problem.center

    def predict(self, users: Tensor, items: Tensor) -> Tensor:
        """Clipped to the known ratings' range. Without offsets, a newcomer gets the mean."""
        guesses = self.users.offsets[users] + self.items.offsets[items]
        for of_users, of_items in zip(self.users.factors.T, self.items.factors.T, strict=True):
            guesses.addcmul_(of_users[users], of_items[items])
        if not self._centred:
            guesses.masked_fill_(~(self.users.rated[users] & self.items.rated[items]), self.mean)
        return guesses.clamp_(*self.range)

    def best_unseen(self, seen: Ratings, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """(user, rank from 1, item) for each user's `count` best items, before any clipping."""
        size, width = len(self.users.ids), len(self.items.rated)
        places = tuple(each.numpy() for each in pairs_of(seen))
        rated = csr_array((np.ones(len(seen.values), bool), places), (size, width))
        length, found = _PIECE_NUMBERS // width + 1, []
        offsets = self.items.offsets.masked_fill(~self.items.rated, -torch.inf)
        for first in range(0, size, length):
            own = slice(first, min(first + length, size))
            guesses = torch.addmm(offsets, self.users.factors[own], self.items.factors.T)
            guesses.masked_fill_(torch.from_numpy(rated[own].toarray()), -torch.inf)
            values, chosen = guesses.topk(min(count, width))
            rows, ranks = values.isfinite().nonzero().T
            found.append(torch.stack([rows + first, ranks + 1, chosen[rows, ranks]]))
        users, ranks, items = torch.cat(found, 1)
        return users, ranks, items


def pairs_of(ratings: Ratings) -> tuple[Tensor, Tensor]:
    """Each rating's user and item."""
    by_user = ratings.samples_are == "users"
    return (ratings.samples, ratings.columns) if by_user else (ratings.columns, ratings.samples)


def _side(ids: Sequence[str], offsets: Tensor, factors: Tensor, places: Tensor) -> Side:
    rated = places.bincount(minlength=len(offsets) + 1) > 0
    # A row of the basis that no rating touches still holds what is left of the starting point.
    factors = torch.cat([factors, factors[:1]]).masked_fill_(~rated[:, None], 0)
    ids = list(ids) or Counted(len(offsets))
    return Side(ids, torch.cat([offsets, offsets.new_zeros(1)]), factors, rated)
