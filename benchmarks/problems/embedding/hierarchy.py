"""Who is whose ancestor: the negatives to train against, and how well points recover the pairs."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...datasets.types import Pairs
from ...errors import UserError

_SCORES_AT_ONCE = {"cpu": 2**20}
_ACCELERATOR_SCORES_AT_ONCE = 2**25


class Hierarchy:
    """The distinct pairs of two different nodes, in order of child. All of it is on the CPU.

    A node's negatives are all the other nodes but its ancestors.
    """

    def __init__(self, pairs: Pairs) -> None:
        self.name, self.ids = pairs.name, pairs.ids
        self.nodes = nodes = len(pairs.ids)
        keys = (pairs.first * nodes + pairs.second)[pairs.first != pairs.second].unique()
        self.children, self.ancestors = keys // nodes, keys % nodes
        self.counts = torch.bincount(self.children, minlength=nodes)
        self.negatives = nodes - 1 - self.counts
        if not self.negatives[self.children].any():
            raise UserError(
                f"{pairs.name} leaves nothing to learn: it needs a child with one node that is its "
                "ancestor and another that is not"
            )
        # For each node that a child must not draw, child × nodes + the negatives before it.
        self._barred = barred = torch.cat([keys, torch.arange(nodes) * (nodes + 1)]).sort().values
        self.starts = pad((self.counts + 1).cumsum(0), (1, 0))
        self.skips = barred - (torch.arange(len(barred)) - self.starts[barred // nodes])

    def negatives_at(self, children: Tensor, uniform: Tensor) -> Tensor:
        """Turn a row of numbers in [0, 1) for each child into as many of its negatives."""
        children = children.unsqueeze(1)
        places = (uniform * self.negatives[children]).long()
        skipped = torch.searchsorted(self.skips, places + children * self.nodes, right=True)
        return places.add_(skipped).sub_(self.starts[children])

    def favour_ancestors(self, children: Tensor, uniform: Tensor) -> Tensor:
        """Change numbers for `negatives_at`, so that each picks the ancestor of a random pair.

        Where that node is no negative of the child, the pick stays uniform.
        """
        children, scaled = children.unsqueeze(1), uniform * len(self.ancestors)
        picked = self.ancestors[scaled.long()]
        keys = children * self.nodes + picked
        entries = torch.searchsorted(self._barred, keys)  # the last entry is the largest key
        places = picked - (entries - self.starts[children])
        favoured = (places.double() + 0.5) / self.negatives[children]
        return scaled.frac().where(self._barred[entries] == keys, favoured)

    def reconstruction(self, points: Tensor) -> dict[str, float]:
        """Rank each ancestor among its child's negatives, by distance on the hyperboloid.

        The mean rank is over pairs, and the mean average precision over children. A tie counts
        against the ancestor, so points that have all collapsed into one get the worst score.
        """
        ranks, precisions = 0.0, 0.0
        for counts, known, ahead, related in self._contests(points):
            ranks += float((ahead + 1).mul_(known).sum())
            precision = (related / (related + ahead).double()).mul_(known)
            precisions += float(precision.sum(1).div_(counts).sum())
        return {
            "map": precisions / int(self.counts.count_nonzero()),
            "mean_rank": ranks / len(self.children),
        }

    def _contests(self, points: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For a few children at a time, with a column for each ancestor, the nearest first.

        Gives the numbers of ancestors; which columns hold one; and how many negatives, and how
        many ancestors, are at most as far as it.
        """
        device = points.device
        mirrored = torch.cat([points[:, :1], -points[:, 1:]], 1).T.contiguous()
        all_counts, all_ancestors = self.counts.to(device), self.ancestors.to(device)
        firsts = all_counts.cumsum(0) - all_counts
        budget = _SCORES_AT_ONCE.get(device.type, _ACCELERATOR_SCORES_AT_ONCE)
        for children in all_counts.nonzero().split(max(1, budget // self.nodes)):
            scores = points[children[:, 0]] @ mirrored  # cosh of the distance
            counts = all_counts[children]
            columns = torch.arange(int(counts.max()), device=device)
            known = columns < counts
            ancestors = all_ancestors[firsts[children] + columns.minimum(counts - 1)]
            limits = scores.gather(1, ancestors).masked_fill_(~known, torch.inf).sort().values
            scores.scatter_(1, torch.cat([ancestors, children], 1), torch.inf)
            # Once trained, few nodes are nearer to any of these children than its last ancestor.
            near = (scores <= limits.gather(1, counts - 1)).view(torch.uint8).amax(0).nonzero()
            behind = torch.searchsorted(limits, scores.index_select(1, near[:, 0]))
            tally = behind.new_zeros(len(children), len(columns) + 1)
            tally.scatter_add_(1, behind, behind.new_ones(()).expand_as(behind))
            related = torch.searchsorted(limits, limits, right=True)
            yield counts[:, 0], known, tally.cumsum(1)[:, :-1], related
