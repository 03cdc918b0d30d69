"""The search for the pose: draw many from patches that look alike, then climb from the best."""

from dataclasses import dataclass, replace

import numpy as np

from det.core.freedom import Freedom
from det.core.parallel import parallel_map
from det.core.small_matrices import determinants

from .pose_score import N_SEARCH_FEATURES, Lookup, PoseScore
from .tissue import Tissue

_N_PATCHES = 450
_N_SCREENING = 128  # patches that give each drawn pose its first score
_N_MATCHES = 6
_N_DRAWN = 3000
_N_CLIMBED = 16
_N_MOVES = 200
_SCALE_RANGE = 6.0  # a free scale may make one slice this many times the other's radius
DISTINCT = 0.3  # poses differ when they put the smaller slice's points this many of its radii apart


@dataclass(frozen=True)
class Pose:
    """A similarity between the normalised slices, and what it was allowed."""

    linear: np.ndarray
    offset: np.ndarray
    score: float
    mirrored: bool
    scaled: bool


@dataclass(frozen=True)
class PoseSearch:
    """Patches of both slices, along each one's own axes, with features on one scale."""

    score: PoseScore
    target: np.ndarray
    source_axes: np.ndarray
    target_axes: np.ndarray
    unit_ratio: float  # the scale, between the normalised slices, at which their units agree
    freedom: Freedom

    @classmethod
    def of(
        cls, source: Tissue, target: Tissue, unit_ratio: float, freedom: Freedom, rng: np.random.Generator
    ) -> "PoseSearch":
        """Pool both slices."""
        (y, f_y, _), (x, f_x, side) = parallel_map(_patches, (source, target))
        if f_y.shape[1]:
            # Half-way to white: the strongest pattern alone must not decide, nor noise count in full.
            values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(f_y.T) + np.cov(f_x.T)))
            basis = (vectors / (np.abs(values) + 1e-3 * values[-1] + 1e-12) ** 0.25)[:, ::-1][:, :N_SEARCH_FEATURES]
            basis *= np.sign(basis[np.abs(basis).argmax(0), np.arange(basis.shape[1])])
            f_y, f_x = f_y @ basis, f_x @ basis
        order = rng.permutation(len(y))
        score = PoseScore(y[order], f_y[order], f_x, Lookup.of(x, side))
        return cls(score, x, source.axes, target.axes, unit_ratio, freedom)

    def scrambled(self, rng: np.random.Generator) -> "PoseSearch":
        """The same search with no true pose: the source's patterns keep their shapes, but mean other features."""
        features = self.score.source_features
        mean = features.mean(0)
        if features.shape[1] < 4:  # too few to mix
            features = rng.permutation(features)
        else:
            features = mean + (features - mean) @ np.linalg.qr(rng.normal(size=(len(mean),) * 2))[0]
        return replace(self, score=replace(self.score, source_features=features))

    def score_of(self, linear: np.ndarray, offset: np.ndarray) -> float:
        """The score of one pose between the normalised slices."""
        turned = self.target_axes.T @ linear @ self.source_axes
        return float(self.score(turned[None], (offset @ self.target_axes)[None])[0])

    def run(self, rng: np.random.Generator) -> list[Pose]:
        """The distinct local best poses of each allowed case, best first."""
        flipped = np.linalg.det(self.source_axes @ self.target_axes) < 0
        matches = self._matches()
        cases = [(mirrored, scaled) for mirrored in self.freedom.mirrorings for scaled in self.freedom.scalings]

        def search(job: tuple[tuple[bool, bool], np.random.Generator]) -> list[Pose]:
            (mirrored, scaled), rng = job
            linear, offset = self._draw(matches, bool(mirrored != flipped), scaled, rng)
            best = np.argsort(-self.score(linear, offset, _N_SCREENING))[: 20 * _N_CLIMBED]
            linear, offset, _ = self._distinct(linear[best], offset[best], self.score(linear[best], offset[best]))
            moves = _moves(offset.shape[1], scaled, rng)
            linear, offset, scores = self._distinct(*self.score.climb(linear, offset, moves, _SCALE_RANGE * scaled))
            return [
                Pose(self.target_axes @ a @ self.source_axes.T, self.target_axes @ t, float(score), mirrored, scaled)
                for a, t, score in zip(linear, offset, scores, strict=True)
            ]

        found = parallel_map(search, zip(cases, rng.spawn(len(cases)), strict=True))
        return sorted((pose for poses in found for pose in poses), key=lambda pose: -pose.score)

    def _matches(self) -> list[np.ndarray]:
        """Lists of (source, target) patches that look alike: from each side, with and without a batch effect."""
        f_y, f_x = self.score.source_features, self.score.target_features
        lists: list[np.ndarray] = []
        if not f_y.shape[1]:
            return lists
        middle = (f_y.mean(0) + f_x.mean(0)) / 2
        for a, b in ((f_y - f_y.mean(0), f_x - f_x.mean(0)), (f_y - middle, f_x - middle)):
            # The added length keeps weak patches from looking like anything.
            a, b = (np.column_stack([f, np.full(len(f), 0.3 * np.sqrt((f * f).sum(1).mean()) + 1e-12)]) for f in (a, b))
            a, b = ((f / np.linalg.norm(f, axis=1, keepdims=True)).astype(np.float32) for f in (a, b))
            lists += [_most_alike(a, b), _most_alike(b, a)[:, ::-1]]
        return lists

    def _draw(
        self, matches: list[np.ndarray], reflected: bool, scaled: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Poses from a few matches each, and poses that turn the source about the target's centre."""
        n_dims = self.target.shape[1]
        n_turns = 120 * max(1, n_dims - 1) ** 3 * (1 if matches else 4)
        turns = _frames(rng.normal(size=(n_dims, n_dims - 1, n_turns)), reflected, rng).T
        linear = turns * (1.0 if scaled else self.unit_ratio)
        offset = np.zeros((n_turns, n_dims))
        offset[n_turns // 2 :] = rng.normal(0, 0.3, offset[n_turns // 2 :].shape)
        if not matches:
            return linear, offset
        size = _N_DRAWN * max(1, n_dims - 1) ** 2 * (1 if scaled and n_dims < 3 else 4) // len(matches)
        pairs = np.concatenate([each.take(rng.integers(len(each), size=(size, max(n_dims, 2))), 0) for each in matches])
        # From here on the last axis runs over the draws, along which NumPy is fast: D × corners × draws.
        y, x = (points.T.take(rows, 1) for points, rows in zip((self.score.source, self.target), pairs.T, strict=True))
        sides_y, sides_x = (np.sqrt(((p - np.roll(p, 1, axis=1)) ** 2).sum(0)) + 1e-9 for p in (y, x))
        scales = sides_x.sum(0) / sides_y.sum(0) if scaled else np.full(len(pairs), self.unit_ratio)
        misfit = np.abs(np.log(sides_x / sides_y / scales)).max(0) + 1e-3 * rng.random(len(pairs))
        misfit[np.abs(np.log(scales)) > np.log(_SCALE_RANGE) if scaled else slice(0)] = np.inf
        kept = np.argsort(misfit)[: _N_DRAWN * max(1, n_dims - 1)]
        kept = kept[np.isfinite(misfit[kept])]
        y, x = y.take(kept, -1), x.take(kept, -1)
        own, other = (_frames((p[:, 1:n_dims] - p[:, :1]), flip, rng) for p, flip in ((y, reflected), (x, False)))
        drawn = scales[kept] * np.einsum("ikn,jkn->ijn", other, own)
        shifts = x.mean(1) - np.einsum("ijn,jn->in", drawn, y.mean(1))
        return np.vstack([linear, drawn.transpose(2, 0, 1)]), np.vstack([offset, shifts.T])

    def _distinct(
        self, linear: np.ndarray, offset: np.ndarray, scores: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best poses, without those that are close to a better one."""
        order = np.argsort(-scores, kind="stable")
        kept = order[distinct_poses(linear[order], offset[order], _N_CLIMBED)]
        return linear[kept], offset[kept], scores[kept]


def distinct_poses(linear: np.ndarray, offset: np.ndarray, most: int) -> list[int]:
    """The places of the first `most` poses that put the smaller slice far from where the earlier of them do."""
    n_poses, n_dims = offset.shape
    scales = np.sqrt((linear**2).sum((1, 2)) / n_dims)
    centres = np.ones((n_poses, n_dims + 1))  # of the smaller slice, in the source's frame
    centres[:, :-1] = -np.einsum("pij,pi->pj", linear, offset) * ((scales > 1) / scales**2)[:, None]
    # Times a difference of two poses, these give how it turns that slice and moves its centre, in its radii.
    probes = np.dstack([np.eye(n_dims + 1, n_dims) / scales[:, None, None], centres / np.minimum(scales, 1)[:, None]])
    poses, is_left = np.dstack([linear, offset]), np.ones(n_poses, bool)
    kept: list[int] = []
    for k in range(n_poses):
        if is_left[k] and len(kept) < most:
            kept.append(k)
            gaps = ((poses - poses[k]).reshape(-1, n_dims + 1) @ probes[k]).reshape(n_poses, -1)
            is_left &= np.vecdot(gaps, gaps) > n_dims * DISTINCT**2
    return kept


def _most_alike(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Pairs of rows: each of `own` with the few of `other` whose product with it is greatest."""
    likeness, rows, pairs = own @ other.T, np.arange(len(own)), []
    for _ in range(min(_N_MATCHES, len(other))):
        pairs.append(np.column_stack([rows, likeness.argmax(1)]))
        likeness[rows, pairs[-1][:, 1]] = -np.inf
    return np.concatenate(pairs)


def _moves(n_dims: int, scaled: bool, rng: np.random.Generator) -> np.ndarray:
    """Ever smaller random turns and shifts, and changes of scale if that is free: moves × D × (D + 1)."""
    sizes, identity = np.geomspace(0.2, 0.03, _N_MOVES)[:, None, None], np.eye(n_dims)
    skew = rng.normal(0, sizes / 4, (_N_MOVES, n_dims, n_dims))
    turns = np.linalg.solve(identity - skew + skew.mT, identity + skew - skew.mT)  # Cayley's rotations
    return np.dstack([turns * np.exp(scaled * rng.normal(0, sizes / 2)), rng.normal(0, sizes, (_N_MOVES, n_dims, 1))])


def _patches(tissue: Tissue) -> tuple[np.ndarray, np.ndarray, float]:
    side = tissue.side_for(_N_PATCHES)
    patches = tissue.patches(side)
    centres = patches.centres[patches.weights >= 0.15 * np.median(patches.weights)]
    return centres @ tissue.axes, tissue.smoothed(centres, max(0.5 * side, tissue.resolution)), side


def _frames(directions: np.ndarray, reflected: bool, rng: np.random.Generator) -> np.ndarray:
    """Orthonormal columns that follow each set of D − 1 directions, the last set by the handedness: D × D × sets."""
    n_dims, _, count = directions.shape
    axes = np.concatenate([directions, np.zeros((n_dims, 1, count))], axis=1) + rng.normal(0, 1e-6, (n_dims, n_dims, 1))
    for k in range(n_dims):
        for earlier in range(k):
            axes[:, k] -= (axes[:, k] * axes[:, earlier]).sum(0) * axes[:, earlier]
        axes[:, k] /= np.sqrt((axes[:, k] ** 2).sum(0))
    axes[:, -1] *= np.where((determinants(axes.T) < 0) == reflected, 1, -1)
    return axes
