"""Random poses to start a search from: most lay a few patches on others that look like them."""

from dataclasses import dataclass

import numpy as np

from det.core.geometry.small_matrices import determinants
from det.core.runtime.parallel import parallel_map

SCALE_RANGE = 6.0  # a free scale may make one slice this many times the other's radius
_N_MATCHES = 6
_N_DRAWN = 3000


@dataclass(frozen=True)
class Draws:
    """Each draw lays a frame of the source on one of the target. The draws come last, where NumPy is fast."""

    source_frames: np.ndarray  # D × D × draws: right-handed columns, as long as the scale
    target_frames: np.ndarray  # the same, of unit length
    source_origins: np.ndarray  # D × draws
    target_origins: np.ndarray
    error = 0.2

    @classmethod
    def from_matches(
        cls,
        source: np.ndarray,
        target: np.ndarray,
        matches: list[np.ndarray],
        scale: float | None,
        rng: np.random.Generator,
    ) -> "Draws":
        """From a few matches each, and from rotations about the target's centre. `None` frees the scale."""
        n_dims = target.shape[1]
        n_rotations = 120 * max(1, n_dims - 1) ** 3 * (1 if matches else 4)
        y, x = np.zeros((2, n_dims, max(n_dims, 2), n_rotations))  # D × corners × draws
        y[:, 1:n_dims], x[:, 1:n_dims] = (
            np.eye(n_dims)[:, :-1, None],
            rng.normal(size=(n_dims, n_dims - 1, n_rotations)),
        )
        y = y - y.mean(1, keepdims=True)
        x = x - x.mean(1, keepdims=True)
        x[..., n_rotations // 2 :] += rng.normal(0, 0.3, (n_dims, 1, n_rotations - n_rotations // 2))
        scales = np.full(n_rotations, scale or 1.0)
        if matches:
            drawn = _congruent(source, target, matches, scale, rng)
            y, x, scales = (np.concatenate(both, axis=-1) for both in zip((y, x, scales), drawn, strict=True))
        own, other = (_frames(p[:, 1:n_dims] - p[:, :1], rng) for p in (y, x))
        return cls(scales * own, other, y.mean(1), x.mean(1))

    def poses(self, *, reflected: bool) -> tuple[np.ndarray, np.ndarray]:
        """The matrices and the offsets, with the draws along the first axis."""
        signs = np.ones(len(self.source_frames))
        signs[-1] = -1 if reflected else 1
        linear = np.einsum("ikn,jkn->ijn", self.target_frames, self.source_frames * signs[:, None])
        return linear.transpose(2, 0, 1), (self.target_origins - np.einsum("ijn,jn->in", linear, self.source_origins)).T


def look_alikes(source: np.ndarray, target: np.ndarray) -> list[np.ndarray]:
    """Lists of (source, target) rows whose features are alike: from each side, with and without a batch effect."""
    if not source.shape[1]:
        return []

    def about(centres: tuple[np.ndarray, np.ndarray]) -> list[np.ndarray]:
        a = source - centres[0]
        b = target - centres[1]
        # The added length keeps weak patches from looking like anything.
        a, b = (np.column_stack([f, np.full(len(f), 0.3 * np.sqrt(np.vdot(f, f) / len(f)) + 1e-12)]) for f in (a, b))
        a, b = ((f / np.sqrt(np.vecdot(f, f))[:, None]).astype(np.float32) for f in (a, b))
        return [_most_alike(a, b), _most_alike(b, a)[:, ::-1]]

    means = source.mean(0), target.mean(0)
    middle = (means[0] + means[1]) / 2
    return [each for lists in parallel_map(about, [means, (middle, middle)]) for each in lists]


def _most_alike(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Pairs of rows: each of `own` with the few of `other` whose product with it is greatest."""
    likeness = own @ other.T
    rows = np.arange(len(own))
    pairs = []
    for _ in range(min(_N_MATCHES, len(other))):
        pairs.append(np.column_stack([rows, likeness.argmax(1)]))
        likeness[rows, pairs[-1][:, 1]] = -np.inf
    return np.concatenate(pairs)


def _congruent(
    source: np.ndarray, target: np.ndarray, matches: list[np.ndarray], scale: float | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of random sets of matches, those whose distances agree best: their corners on each side, and their scales."""
    n_dims = target.shape[1]
    size = _N_DRAWN * max(1, n_dims - 1) ** 2 * (1 if scale is None and n_dims < 3 else 4) // len(matches)
    pairs = np.concatenate([each.take(rng.integers(len(each), size=(size, max(n_dims, 2))), 0) for each in matches])
    y, x = (points.T.take(rows, 1) for points, rows in zip((source, target), pairs.T, strict=True))
    sides = (p[:, 1:] - p[:, :1] if n_dims < 3 else p - np.roll(p, 1, axis=1) for p in (y, x))
    sides_y, sides_x = (np.sqrt(np.einsum("dcn,dcn->cn", each, each)) + 1e-9 for each in sides)
    scales = sides_x.sum(0) / sides_y.sum(0) if scale is None else np.full(len(pairs), scale)
    misfit = np.abs(np.log(sides_x / sides_y / scales)).max(0) + 1e-3 * rng.random(len(pairs))
    misfit[np.abs(np.log(scales)) > np.log(SCALE_RANGE) if scale is None else slice(0)] = np.inf
    count = _N_DRAWN * max(1, n_dims - 1)
    kept = np.argpartition(misfit, count - 1)[:count]
    kept = kept[np.isfinite(misfit[kept])]
    return y.take(kept, -1), x.take(kept, -1), scales[kept]


def _frames(directions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Right-handed orthonormal columns that follow each set of D − 1 directions: D × D × sets."""
    n_dims, _, count = directions.shape
    axes = np.concatenate([directions, np.zeros((n_dims, 1, count))], axis=1) + rng.normal(0, 1e-6, (n_dims, n_dims, 1))
    for k in range(n_dims):
        for earlier in range(k):
            axes[:, k] -= (axes[:, k] * axes[:, earlier]).sum(0) * axes[:, earlier]
        axes[:, k] /= np.sqrt((axes[:, k] ** 2).sum(0))
    axes[:, -1] *= np.where(determinants(axes.T) < 0, -1, 1)
    return axes
