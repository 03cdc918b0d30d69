"""Give each piece at most one pose, so that no two lie on one place and their scores add up to the most."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array, triu, vstack

from det.core.search.pose_search import MIRROR_COST, Pose

_CLASH = 0.3  # of the ground of the smaller of two pieces. Neighbours share a rim, and a rigid pose is a little off.


@dataclass(frozen=True, eq=False)
class Offer:
    """A pose of a piece on an island of the target, what chance scores there, and the target's sites that it takes."""

    piece: int
    island: int
    pose: Pose
    matrix: np.ndarray  # in the user's units
    chance: float
    covered: np.ndarray


@dataclass(frozen=True, eq=False)
class Assignment:
    """The best choice among the offers, on a slide that is `mirrored` or not. A piece pays to be the other way up."""

    offers: list[Offer]
    clashes: csr_array
    n_pieces: int
    mirrored: bool

    @cached_property
    def worth(self) -> np.ndarray:
        """Of each offer."""
        scores, chances = np.array([(each.pose.score, each.chance) for each in self.offers]).T
        return scores * [1 - MIRROR_COST * (each.pose.mirrored != self.mirrored) for each in self.offers] - chances

    @cached_property
    def chosen(self) -> np.ndarray:
        """Whether each offer is taken."""
        return self._best(self.worth)

    @property
    def total(self) -> float:
        """The worth of what is taken. A slide that lies face down pays for that once."""
        return float(self.worth @ self.chosen) * (1 - MIRROR_COST * self.mirrored)

    @cached_property
    def taken(self) -> list[Offer | None]:
        """Each piece's offer, or `None` if it has none that is both free and better than chance."""
        by_piece = {self.offers[k].piece: self.offers[k] for k in np.flatnonzero(self.chosen)}
        return [by_piece.get(piece) for piece in range(self.n_pieces)]

    def free_for(self, piece: int) -> list[Offer]:
        """The offers that a piece can take without moving another, the best first."""
        own = self._pieces == piece
        free = np.flatnonzero(own & (self.clashes @ (self.chosen & ~own) == 0))
        return [self.offers[k] for k in free[np.argsort(-self.worth[free], kind="stable")]]

    def lead(self, piece: int, alike: list[Offer]) -> float:
        """What all would lose if this piece could take none of the offers `alike`, as a share of its score."""
        own = np.flatnonzero([each in alike for each in self.offers])
        best = own[self.worth[own].argmax()]
        with_it = self.worth @ (self.chosen & (self._pieces != piece)) + self.worth[best]
        without = self.worth.copy()
        without[own] = -1
        return float(with_it - without @ self._best(without)) / max(self.offers[best].pose.score, 1e-9)

    @cached_property
    def _pieces(self) -> np.ndarray:
        return np.array([each.piece for each in self.offers])

    def _best(self, worth: np.ndarray) -> np.ndarray:
        from scipy.optimize import LinearConstraint, milp

        chosen = np.zeros(len(worth), bool)
        useful = np.flatnonzero(worth > 0)
        tops = [max(own, key=worth.item) for k in range(self.n_pieces) if len(own := useful[self._pieces[useful] == k])]
        chosen[tops] = True
        if not (self.clashes @ chosen)[chosen].any():  # each can have its first choice
            return chosen
        pairs = np.array(triu(self.clashes[useful][:, useful]).nonzero())
        count = pairs.shape[1]
        places = np.arange(len(useful))
        one_each = coo_array((np.ones(len(useful)), (self._pieces[useful], places)), (self.n_pieces, len(useful)))
        not_both = coo_array((np.ones(2 * count), (np.tile(np.arange(count), 2), pairs.ravel())), (count, len(useful)))
        limits = LinearConstraint(vstack([one_each, not_both]), ub=1)
        chosen[useful] = milp(-worth[useful], constraints=limits, integrality=1, bounds=(0, 1)).x > 0.5
        return chosen


def assign(by_piece: list[list[Offer]]) -> Assignment:
    """From each piece's offers."""
    offers = [offer for own in by_piece for offer in own]
    covered = csr_array(np.array([each.covered for each in offers], np.float32))
    pieces = np.array([each.piece for each in offers])
    shared = (covered @ covered.T).tocoo()
    sizes = covered.sum(1)
    a, b = shared.coords
    is_clash = (shared.data > _CLASH * np.minimum(sizes[a], sizes[b])) & (pieces[a] != pieces[b])
    clashes = csr_array((np.ones(is_clash.sum()), (a[is_clash], b[is_clash])), shared.shape)
    hands = sorted({each.pose.mirrored for each in offers})
    return max((Assignment(offers, clashes, len(by_piece), hand) for hand in hands), key=lambda each: each.total)
