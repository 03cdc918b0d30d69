"""How much the detail of a small slice, the template, says of a larger one's, under poses of about one scale."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.stats import special_ortho_group

from det.core.geometry.pose import plane_rotation, reflection
from det.core.runtime.parallel import chunks, parallel_map

from .detail import Detail, blurred

_N_ROTATIONS = 36
_N_ROTATIONS_IN_SPACE = 400
_SWEPT_SHARE = 0.9  # of the template. A rotating template's corners would cost most of a sweep's time.
_RIDGE = 0.05  # of a channel's usual variance: one that is flat in the overlap says nothing


@dataclass(frozen=True, eq=False)
class DetailMatch:
    """Poses take the template's coordinates to the other slice's, with a scale near the ratio of their pitches."""

    template: Detail
    other: Detail

    def information(self, linear: np.ndarray, offset: np.ndarray, *, outline: bool = True) -> np.ndarray:
        """For each pose, the Gaussian mutual information over the overlap, in standard deviations above chance."""
        points, own = self.template.sites
        poses = np.dstack([linear, offset]).astype(np.float32)
        points = np.vstack([points.T, np.ones(len(points))])
        points = points.astype(np.float32)
        squares = (own[:, :, None] * own[:, None]).reshape(len(own), -1)

        def moments(rows: slice) -> list[np.ndarray]:
            other = self.other.doubled.at(poses[rows].swapaxes(0, 1) @ points)
            return [(other[..., -1] @ squares).reshape(len(other), own.shape[1], -1), own.T @ other, other.mT @ other]

        parts = parallel_map(moments, chunks(len(poses), 32))
        yy, yx, xx = (np.concatenate(each).astype(np.float64) for each in zip(*parts, strict=True))
        area = yy[:, -1, -1]
        kept = slice(-1 if outline else -2)
        yy, yx, xx = (block[:, kept, kept] for block in (yy, yx, xx))
        joint = np.block([[yy, yx], [yx.mT, xx]])
        (n_own, n_other) = yx.shape[1:]
        joint += (_RIDGE * area + 1e-6)[:, None, None] * np.eye(n_own + n_other)
        both, y, x = (np.linalg.slogdet(joint[:, part, part])[1] for part in np.s_[:, :n_own, n_own:])
        # Bartlett's χ², with as many observations as the overlap has independent places.
        chi_squared = np.maximum(area / self._place_area - (n_own + n_other + 1) / 2, 0) * np.maximum(y + x - both, 0)
        return np.sqrt(2 * chi_squared) - np.sqrt(2 * n_own * n_other - 1)

    def sweep(
        self, count: int, *, centres: np.ndarray | None = None, mirrors: bool = True
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """The `count` best of all rotations and shifts, as matrices and offsets: first unmirrored, then mirrored.

        They are ranked by the sum of the squared correlations of all pairs of channels, which is one matrix product.
        `centres` masks the pixels on which the template's centre may lie; by default, those amid tissue.
        """
        rotations = _rotations(len(self.other.origin))
        (points, _) = self.template.sites
        other = self.other
        rotations = rotations if mirrors else rotations[: len(rotations) // 2]
        centre = points.mean(0)
        n_dims = points.shape[1]
        radius = np.quantile(np.linalg.norm(points - centre, axis=1), _SWEPT_SHARE) / self.template.pitch
        reach = int(radius)
        steps = np.indices([2 * reach + 1] * n_dims).reshape(n_dims, -1) - reach
        steps = steps[:, (steps**2).sum(0) <= radius**2]
        places = (rotations.mT @ steps * self.template.pitch + centre[:, None]).swapaxes(0, 1)
        rotated = self.template.doubled.at(places).swapaxes(1, 2)  # rotations × channels × steps
        own = rotated[:, :-1].reshape(-1, steps.shape[1])
        own_mask = np.ascontiguousarray(rotated[:, -1])

        padded = np.pad(other.pixels, [(reach, reach)] * n_dims + [(0, 0)])
        channels = np.ascontiguousarray(padded[..., :-1]).reshape(-1, padded.shape[-1] - 1)
        mask = padded[..., -1].ravel()
        if centres is None:
            around = blurred(other.pixels[..., -1:], radius / 3)[..., 0]
            centres = around > 0.4 * around.max()
        shifts = np.array(np.nonzero(centres))
        at, beside = (np.asarray(np.ravel_multi_index(each + reach, padded.shape[:-1])) for each in (shifts, steps))
        beside -= np.ravel_multi_index([reach] * n_dims, padded.shape[:-1])

        def score(rows: slice) -> np.ndarray:
            pixels = beside[:, None] + at[rows]
            products = (own @ channels.take(pixels, 0).reshape(len(pixels), -1)).reshape(
                len(rotations), -1, pixels.shape[1] * channels.shape[1]
            )
            squares = np.einsum("rcs,rcs->rs", products, products).reshape(len(rotations), -1, channels.shape[1])
            return (
                squares @ np.ones(channels.shape[1], np.float32) / (own_mask @ mask.take(pixels) + 0.05 * len(pixels))
            )

        scores = np.hstack(parallel_map(score, chunks(len(at), 96))).reshape(1 + mirrors, -1)
        found = []
        for hand, own_scores in enumerate(scores):
            best = np.argpartition(-own_scores, min(count, len(own_scores)) - 1)[:count]
            linear = (
                rotations[hand * len(rotations) // len(scores) + best // len(at)] * other.pitch / self.template.pitch
            )
            found.append((linear, other.origin + other.pitch * shifts.T[best % len(at)] - linear @ centre))
        return found

    @property
    def _place_area(self) -> float:
        """The pixels over which the product of two unrelated channels stays correlated."""
        return max((2 * np.pi / (self.template.roughness + self.other.roughness)) ** (len(self.other.origin) / 2), 1)


@cache
def _rotations(n_dims: int) -> np.ndarray:
    """Evenly spread rotations, and then each of them after a mirror."""
    if n_dims == 1:
        rotations = np.ones((1, 1, 1))
    elif n_dims == 2:
        rotations = np.array([plane_rotation(2 * np.pi * k / _N_ROTATIONS) for k in range(_N_ROTATIONS)])
    else:
        rotations = special_ortho_group.rvs(n_dims, _N_ROTATIONS_IN_SPACE, np.random.default_rng(0))
    return np.concatenate([rotations, rotations @ reflection(n_dims)])
