"""The search for the pose: draw many from patches that look alike, then climb from the best."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from det.core.freedom import Freedom
from det.core.geometry.points import Points
from det.core.runtime.parallel import parallel_map
from det.core.similarity.base import PoseScore, Starts
from det.core.similarity.pose_draws import SCALE_RANGE

from .climb import climb, random_rounds
from .reduced_pair import ReducedPair

_N_SCREENING = 128  # patches that give each drawn pose its first score
_N_CLIMBED = 16
_N_LIKELIEST = 13
_N_NOT_CHANCE = 4
_LUCK = 1.15  # between unrelated tissues, the best pose outscores the later ones by about this factor
DISTINCT = 0.3  # poses differ when they put the smaller slice's points this many of its radii apart
OTHER_SIZE = 1.4  # sections of one tissue differ in size by less than this factor
MIRROR_COST, SCALE_COST = 0.06, 0.12  # a freedom must win by this share of the score


@dataclass(frozen=True)
class Pose:
    """A similarity between the normalised slices, unless it was stretched, and what it was allowed."""

    linear: np.ndarray
    offset: np.ndarray
    score: float
    mirrored: bool
    scaled: bool


@dataclass(frozen=True)
class PoseSearch:
    """A score of poses between the slices, each along its own axes, and the poses that are allowed."""

    score: PoseScore
    source_axes: np.ndarray
    target_axes: np.ndarray
    unit_ratio: float  # the scale, between the normalised slices, at which their units agree
    freedom: Freedom

    @classmethod
    def from_slices(cls, slices: ReducedPair, freedom: Freedom, rng: np.random.Generator) -> "PoseSearch":
        """Pool both slices."""
        score = slices.similarity.pose_score(slices.source, slices.target, rng)
        return cls(score, slices.source.axes, slices.target.axes, slices.unit_ratio, freedom)

    @property
    def target(self) -> np.ndarray:
        """The centres of the target's patches, along its axes."""
        return self.score.target

    @property
    def patches(self) -> tuple[Points, Points]:
        """The source's and the target's, each in its slice's normalised frame."""
        source = Points(self.score.source @ self.source_axes.T, self.score.source_features)
        return source, Points(self.target @ self.target_axes.T, self.score.target_features)

    def scrambled(self, rng: np.random.Generator) -> "PoseSearch":
        """The same search with no true pose."""
        return replace(self, score=self.score.scrambled(rng))

    def chance_scores(self, poses: list[Pose]) -> list[float]:
        """The scores of the `likeliest` poses that stand for chance; none if only a `scrambled` search can show it.

        The first few are left out: they are the tissue's symmetries, or the right pose fitted to one part.
        """
        return [_LUCK * pose.score for pose in poses[_N_NOT_CHANCE:]] if self.score.is_exhaustive else []

    def beyond_outline(self, linear: np.ndarray, offset: np.ndarray) -> float:
        """The features' own evidence for a pose between the normalised slices: outlines alone are no proof."""
        return self.score.beyond_outline(*self.to_axes(linear, offset))

    def to_axes(self, linear: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A pose between the normalised slices, or a stack of them, as `score` takes it."""
        return self.target_axes.T @ linear @ self.source_axes, offset @ self.target_axes

    def from_axes(self, linear: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The way back."""
        return self.target_axes @ linear @ self.source_axes.T, offset @ self.target_axes.T

    def score_of(self, linear: np.ndarray, offset: np.ndarray) -> float:
        """The score of one pose between the normalised slices."""
        linear, offset = self.to_axes(linear, offset)
        return float(self.score(linear[None], offset[None])[0])

    def run(self, rng: np.random.Generator) -> list[Pose]:
        """The distinct local best poses of each allowed case, best first."""
        scalings = self.freedom.scalings
        found = parallel_map(lambda job: self._climbed(*job), zip(scalings, rng.spawn(len(scalings)), strict=True))
        return sorted((pose for poses in found for pose in poses), key=lambda pose: -pose.score)

    def _climbed(self, scaled: bool, rng: np.random.Generator) -> list[Pose]:
        """The distinct poses of each handedness that the best of the starts lead to."""
        # One draw serves either handedness, since a mirror changes no distance.
        starts = self.score.starts(None if scaled else self.unit_ratio, rng)
        rounds = random_rounds(self.target.shape[1], starts.error, rng, scaled=scaled)
        mirrorings = self.freedom.mirrorings
        linears, offsets, _ = zip(*parallel_map(partial(self._screened, starts), mirrorings), strict=True)
        hands = np.repeat(mirrorings, list(map(len, linears)))
        climbed = climb(self.score, np.vstack(linears), np.vstack(offsets), rounds, SCALE_RANGE if scaled else np.inf)
        found = []
        for mirrored in mirrorings:
            linear, offset, scores = self._distinct(*(each[hands == mirrored] for each in climbed))
            poses = zip(*self.from_axes(linear, offset), scores.tolist(), strict=True)
            found += [Pose(a, t, score, mirrored, scaled) for a, t, score in poses]
        return found

    def _screened(self, starts: Starts, mirrored: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        flipped = bool(np.linalg.det(self.source_axes @ self.target_axes) < 0)
        linear, offset = starts.poses(reflected=mirrored != flipped)
        best = np.argsort(-self.score(linear, offset, _N_SCREENING))[: 20 * _N_CLIMBED]
        return self._distinct(linear[best], offset[best], self.score(linear[best], offset[best]))

    def _distinct(
        self, linear: np.ndarray, offset: np.ndarray, scores: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best poses, without those that are close to a better one."""
        order = np.argsort(-scores, kind="stable")
        kept = order[distinct_poses(linear[order], offset[order], _N_CLIMBED)]
        return linear[kept], offset[kept], scores[kept]


def likeliest(poses: list[Pose], most: int = _N_LIKELIEST) -> list[Pose]:
    """The best few distinct poses, in order, once each has paid for its freedoms."""

    def cost(pose: Pose) -> float:
        return (MIRROR_COST * pose.mirrored + SCALE_COST * pose.scaled) * abs(pose.score) - pose.score

    return _first_distinct(sorted(poses, key=cost), most) if poses else []


def distinct_from(pose: Pose, others: list[Pose]) -> list[Pose]:
    """Those of the `likeliest` poses that put the source elsewhere than this one does."""
    return _first_distinct([pose, *others], 1 + len(others))[1:]


def _first_distinct(poses: list[Pose], most: int) -> list[Pose]:
    linear = np.array([pose.linear for pose in poses])
    offset = np.array([pose.offset for pose in poses])
    return [poses[k] for k in distinct_poses(linear, offset, most)]


def distinct_poses(linear: np.ndarray, offset: np.ndarray, most: int) -> list[int]:
    """The places of the first `most` poses that put the smaller slice far from where the earlier of them do."""
    n_poses, n_dims = offset.shape
    scales = np.sqrt((linear**2).sum((1, 2)) / n_dims)
    centres = np.ones((n_poses, n_dims + 1))  # of the smaller slice, in the source's frame
    centres[:, :-1] = -np.einsum("pij,pi->pj", linear, offset) * ((scales > 1) / scales**2)[:, None]
    # Times a difference of two poses, these give how it rotates that slice and moves its centre, in its radii.
    probes = np.dstack([np.eye(n_dims + 1, n_dims) / scales[:, None, None], centres / np.minimum(scales, 1)[:, None]])
    poses = np.dstack([linear, offset])
    metrics = probes @ probes.mT
    # With the squares expanded, the gaps between all poses are one product.
    own = (poses @ metrics).reshape(n_poses, -1)
    flat = poses.reshape(n_poses, -1)
    squares = (poses.mT @ poses).reshape(n_poses, -1)
    gaps = np.hstack([metrics.reshape(n_poses, -1), -2 * own]) @ np.hstack([squares, flat]).T
    is_far = gaps > n_dims * DISTINCT**2 - np.vecdot(own, flat)[:, None]
    is_left = np.ones(n_poses, bool)
    kept: list[int] = []
    while is_left.any() and len(kept) < most:
        kept.append(int(is_left.argmax()))
        is_left &= is_far[kept[-1]]
        is_left[kept[-1]] = False
    return kept
