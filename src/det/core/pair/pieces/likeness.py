"""How well a map does at each place of the source: the log odds that it has found that place on the target."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from det.core.geometry.footprint import Footprint
from det.core.geometry.points import Frame
from det.core.geometry.pose import scale_of
from det.core.geometry.spacing import neighbour_spacing
from det.core.geometry.tissue import Patches, Tissue
from det.core.search.reduced_pair import ReducedPair
from det.core.transform import Transform

_N_PLACES, _N_BLURRED = 1200, 450  # the features are smoothed as for the second number of patches
_N_FEATURES = 16
_N_REFERENCES = 200
_LEAST_SHARED = 20  # places, to learn from how much true matches differ
_UNLIKE = 0.3  # the share of true matches that may look unrelated


@dataclass(frozen=True, eq=False)
class Places:
    """Patches of the source, small enough to follow the line of a tear, and where the target has tissue."""

    slices: ReducedPair
    patches: Patches
    scale: float  # from the normalised source to the normalised target

    @classmethod
    def from_transform(cls, slices: ReducedPair, transform: Transform) -> "Places":
        """For maps of about this one's scale."""
        scale = float(scale_of(transform.matrix[:-1, :-1])) * slices.unit_ratio
        return cls(slices, slices.source.patches(slices.source.side_for(_N_PLACES)), scale)

    @cached_property
    def points(self) -> np.ndarray:
        """In the user's units."""
        return self.patches.centres * self.slices.source_frame.scale + self.slices.source_frame.centre

    @cached_property
    def tree(self) -> KDTree:
        """Of the places, in the normalised source."""
        return KDTree(self.patches.centres)

    @cached_property
    def spacing(self) -> float:
        """The distance that takes in four neighbours, in the normalised source."""
        return neighbour_spacing(self.tree, 4)  # patches are wide enough for that to reach the next row

    @cached_property
    def bandwidth(self) -> float:
        """In the normalised target."""
        source = self.slices.source
        target = self.slices.target
        side = min(self.scale * source.side_for(_N_BLURRED), target.side_for(_N_BLURRED))
        return max(side / 2, self.scale * source.resolution, target.resolution)

    def moved(self, transform: Transform) -> np.ndarray:
        """Where a map puts them, in the normalised target."""
        return self.slices.target_frame(transform(self.points))

    def on_target(self, moved: np.ndarray) -> np.ndarray:
        """Whether the target has tissue at each."""
        return self._target_footprint.covers(moved)

    @cached_property
    def _target_footprint(self) -> Footprint:
        return Footprint.from_reach(self.slices.target.coordinates, 1.5 * self.slices.target.resolution)


@dataclass(frozen=True, eq=False)
class Likeness:
    """What a match looks like, learnt from where one map lays the source on the target."""

    places: Places
    source: np.ndarray  # the features at the places, less the batch effect, and whitened by a match's noise
    target: Tissue  # with features that are whitened alike
    references: np.ndarray  # the target's features at some of its patches
    width: float  # the usual squared distance of a match

    @classmethod
    def from_transform(cls, places: Places, transform: Transform) -> "Likeness | None":
        """`None` if too few places land on the target to tell."""
        slices = places.slices
        moved = places.moved(transform)
        bandwidth = places.bandwidth
        if (rows := places.on_target(moved)).sum() < _LEAST_SHARED:
            return None
        source, target = _on_one_basis(places, transform)
        values = source.smoothed(places.patches.centres, bandwidth / places.scale)[:, :_N_FEATURES]
        found = target.smoothed(moved[rows], bandwidth)[:, :_N_FEATURES]
        if slices.similarity.batch_effect:
            values *= Frame.from_rows(found).scale / Frame.from_rows(values[rows]).scale
        differences = values[rows] - found
        is_true = np.ones(len(found), bool)
        for _ in range(3):
            shift = differences[is_true].mean(0)
            noise = np.atleast_2d(np.cov(differences[is_true].T))
            noise += (0.1 * noise.diagonal().mean() + 1e-3 * found.var(0).mean() + 1e-30) * np.eye(len(noise))
            whitening = np.linalg.inv(np.linalg.cholesky(noise)).T
            misfits = (((differences - shift) @ whitening) ** 2).sum(1)
            is_true = misfits <= np.quantile(misfits, 1 - _UNLIKE)
        target = target.with_features(target.features[:, :_N_FEATURES] @ whitening.astype(np.float32))
        references = target.smoothed(target.coordinates[:: 1 + len(target) // _N_REFERENCES], bandwidth)
        return cls(places, (values - shift) @ whitening, target, references, max(float(np.median(misfits)), 1))

    def __call__(self, transform: Transform) -> np.ndarray:
        """The log odds at each place, against a place drawn at random; 0 off the target."""
        moved = self.places.moved(transform)
        rows = self.places.on_target(moved)
        odds = np.zeros(len(moved))
        if rows.any():
            own = self.source[rows]
            found = self.target.smoothed(moved[rows], self.places.bandwidth)
            pairs = (own, self.references), (found, self.source[:: 1 + len(self.source) // _N_REFERENCES])
            by_chance = np.prod([self._density(cdist(*pair, "sqeuclidean")).mean(1) for pair in pairs], axis=0) ** 0.5
            odds[rows] = np.log(_UNLIKE + (1 - _UNLIKE) * self._density(((own - found) ** 2).sum(1)) / by_chance)
        # A few places of a rare kind must not outweigh the rest.
        return np.minimum(odds, 3)

    def _density(self, squares: np.ndarray) -> np.ndarray:
        return np.square(np.square(1 / (1 + squares / (2 * self.width))))  # with Student's tails


def information(places: Places, transform: Transform) -> np.ndarray:
    """The log odds at each place under the map from which they were learnt. Their sum compares whole layouts."""
    likeness = Likeness.from_transform(places, transform)
    return np.zeros(len(places.points)) if likeness is None else likeness(transform)


def _on_one_basis(places: Places, transform: Transform) -> tuple[Tissue, Tissue]:
    slices = places.slices
    frame = places.slices.source_frame
    pair = slices.posed(places.scale * np.eye(len(frame.centre)), 0 * frame.centre)

    def move(points: np.ndarray) -> np.ndarray:
        return pair.frame(slices.target_frame(transform(pair.pose.inverse(points) * frame.scale + frame.centre)))

    related = pair.on_one_basis(move, places.bandwidth / pair.frame.scale)
    if related is pair:
        return slices.source, slices.target
    return slices.source.with_features(related.source.features), slices.target.with_features(related.target.features)
