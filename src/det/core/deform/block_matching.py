"""Block matching: each block of points scores every shift on an image, and one smooth field reconciles the blocks.

A block's scores may have several peaks, as when a cell could lie on either of two nuclei. Expectation propagation
(Minka 2001) lets all the other blocks say which peak is meant, and replaces the scores by the Gaussian that acts alike.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial import KDTree

from det.core.freedom import Freedom
from det.core.runtime.jit import kernel
from det.core.transform.fields import GaussianField, gaussian_kernel
from det.core.transform.stage import Stage
from det.core.transform.unfold import unfolded

from .basis import WarpBasis, allowed_motions

_WIDE = 0.6  # the length over which a section bends, in radii
_OUTLIERS = 0.05  # the share of blocks that lie on a fold, a tear or a bubble
_DAMPING = 0.6
_PRIOR_WEIGHT = 4  # of the expected amplitudes, in coefficients


class PixelGrid(Protocol):
    """An image, and where it lies."""

    @property
    def pixels(self) -> np.ndarray:
        """Rows × columns × channels."""

    @property
    def origin(self) -> np.ndarray:
        """The (x, y) of the first pixel."""

    @property
    def step(self) -> np.ndarray:
        """The (x, y) from one pixel to the next."""


def squares(points: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the points in each square of a grid that has any, and each point's square."""
    cells = np.floor((points - points.min(0)) / side).astype(np.int64)
    square = np.unique(cells[:, 0] * (cells[:, 1].max() + 1) + cells[:, 1], return_inverse=True)[1]
    return np.column_stack([np.bincount(square, each) for each in points.T]) / np.bincount(square)[:, None], square


def shift_scores(
    maps: PixelGrid, places: np.ndarray, weights: np.ndarray, block: np.ndarray, n_blocks: int, reach: int
) -> np.ndarray:
    """For each block and each shift of up to `reach` pixels, the sum of `weights` times the `maps` under its points.

    Blocks × shifts in y × shifts in x. Beyond the maps, all is zero.
    """
    scores = np.zeros((n_blocks, 2 * reach + 1, 2 * reach + 1), np.float32)
    planes = np.ascontiguousarray(maps.pixels.transpose(2, 0, 1), np.float32)
    corners = np.ascontiguousarray((places - maps.origin) / maps.step - reach)
    _add_windows(planes, corners, np.ascontiguousarray(weights, np.float32), block.astype(np.intp), scores)
    return scores


@kernel
def _add_windows(
    planes: np.ndarray, corners: np.ndarray, weights: np.ndarray, block: np.ndarray, scores: np.ndarray
) -> None:
    size = scores.shape[1]
    for i in range(len(corners)):
        left = int(np.floor(corners[i, 0]))
        top = int(np.floor(corners[i, 1]))
        x = np.float32(corners[i, 0] - left)
        y = np.float32(corners[i, 1] - top)
        first = max(0, -left)
        last = min(size, planes.shape[2] - 1 - left)
        for k in range(len(planes) if first < last else 0):
            lower = weights[i, k] * y
            upper = weights[i, k] - lower
            for row in range(max(0, -top), min(size, planes.shape[1] - 1 - top)):
                out = scores[block[i], row, first:last]
                a = planes[k, top + row, left + first :]
                b = planes[k, top + row + 1, left + first :]
                for j in range(last - first):
                    out[j] += upper * (a[j] + x * (a[j + 1] - a[j])) + lower * (b[j] + x * (b[j + 1] - b[j]))


@dataclass
class BlockField:
    """A Gaussian belief about the displacement of the blocks' `centres`, in pixels at full resolution.

    Its terms are a linear map, wide bends and narrow bends. The amplitude of each kind of bend is learnt.
    """

    centres: np.ndarray
    origin: np.ndarray
    radius: float
    bends: WarpBasis
    linear: np.ndarray  # terms × 2 × 3: the linear maps that the model allows
    design: np.ndarray  # blocks × 2 × coefficients
    kinds: np.ndarray  # of each coefficient: 0 linear, 1 wide, 2 narrow
    expected: np.ndarray  # each kind's amplitude before any evidence
    amplitudes: np.ndarray
    precisions: np.ndarray  # blocks × 2 × 2, of what each block says
    right_hand_sides: np.ndarray
    mean: np.ndarray

    @classmethod
    def from_centres(cls, centres: np.ndarray, freedom: Freedom, *, error: float, finest: float) -> "BlockField":
        """For blocks that are about `error` pixels from their places, with bends no narrower than `finest` radii."""
        origin = centres.mean(0)
        radius = float(np.sqrt(np.square(centres - origin).sum(1).mean()))
        linear = allowed_motions(freedom, shear=0.5)
        of_linear = np.einsum(
            "tde,pe->pdt", linear, np.column_stack([(centres - origin) / radius, np.ones(len(centres))])
        )
        width = finest * radius
        nodes = _nodes(centres, width)
        values, vectors = np.linalg.eigh(gaussian_kernel(nodes, nodes, np.sqrt(_WIDE**2 - 2 * finest**2) * radius))
        is_kept = values > 1e-3 * values[-1]
        bends = [(vectors * np.sqrt(np.abs(values)))[:, is_kept]]
        at_centres = gaussian_kernel(centres, nodes, width)
        values, vectors = np.linalg.eigh(at_centres.T @ at_centres)
        bends.append(vectors[:, values > 0.02 * values[-1]])
        bends = [each / np.sqrt(np.square(at_centres @ each).sum(1).mean()) for each in bends]
        bends = bends if freedom.model == "nonrigid" else [each[:, :0] for each in bends]
        basis = WarpBasis.from_bumps(GaussianField(nodes, np.hstack(bends), width))
        design = np.dstack([of_linear, np.kron(np.eye(2), basis(centres)[:, None])])
        kinds = np.r_[np.zeros(len(linear), int), np.tile(np.repeat([1, 2], [each.shape[1] for each in bends]), 2)]
        expected = error * np.array([0.6, 0.7, 0.1])
        sites = np.zeros((len(centres), 2, 2)), np.zeros((len(centres), 2))
        return cls(
            centres, origin, radius, basis, linear, design, kinds, expected, expected, *sites, np.zeros(len(kinds))
        )

    def stage(self) -> Stage:
        """The mean of the belief."""
        matrix = np.tensordot(self.mean[: len(self.linear)], self.linear, 1)
        slopes = matrix[:, :2] / self.radius
        pose = Stage(np.eye(2) + slopes, matrix[:, 2] - slopes @ self.origin)
        return unfolded(self.bends.stage(self.mean[len(self.linear) :].reshape(2, -1).T, pose))

    def update(self, scores: np.ndarray, step: np.ndarray, n_rounds: int) -> float:
        """Take in each block's log-likelihood ratios of shifts, `step` apart, from where `stage` now puts it.

        Returns the typical error that is left, in pixels.
        """
        steps = np.arange(scores.shape[1]) - scores.shape[1] // 2
        shifts = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) * step
        scores = np.logaddexp(scores.reshape(len(scores), -1), np.float32(np.log(_OUTLIERS)))
        centred = self.stage()(self.centres) - self.centres
        for _ in range(n_rounds):
            means, covariances = self._solve()
            # What the other blocks say of each.
            others = np.linalg.solve(np.eye(2) - covariances @ self.precisions, covariances)
            guesses = means + np.einsum("pij,pj->pi", others, _times(self.precisions, means) - self.right_hand_sides)
            slopes, curvatures = _tilted(scores, shifts, guesses - centred, others + np.diag(0.5 * step**2))
            precisions = np.linalg.solve(np.eye(2) - curvatures @ others, curvatures)
            precisions = (precisions + precisions.mT) / 2  # or rounding's asymmetry grows from round to round
            sides = _times(precisions, guesses) + slopes + _times(precisions @ others, slopes)
            self.precisions += _DAMPING * (precisions - self.precisions)
            self.right_hand_sides += _DAMPING * (sides - self.right_hand_sides)
        return float(np.sqrt(np.trace(self._solve()[1], axis1=1, axis2=2).mean()))

    def _solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Renew the mean and the amplitudes. Returns the displacement of each block, and its covariance."""
        scales = self.amplitudes[self.kinds]
        design = self.design.reshape(-1, len(self.kinds))
        design = design * scales
        system = design.T @ (self.precisions @ design.reshape(self.design.shape)).reshape(design.shape)
        factor = cho_factor(system + np.eye(len(system)), lower=True, check_finite=False)
        whitened = cho_solve(factor, design.T @ self.right_hand_sides.ravel(), check_finite=False)
        root = solve_triangular(factor[0], np.eye(len(system)), lower=True, check_finite=False)
        self.mean = whitened * scales
        # MacKay's rule: a kind's variance is the sum of its squares over the number of terms that the data decide.
        squared, decided = (np.bincount(self.kinds, each, 3) for each in (self.mean**2, 1 - np.square(root).sum(0)))
        learnt = np.sqrt((squared + _PRIOR_WEIGHT * self.expected**2) / (decided + _PRIOR_WEIGHT))
        self.amplitudes = np.r_[self.expected[0], learnt[1:]]
        spread = (design @ root.T).reshape(self.design.shape)
        return self.design @ self.mean, spread @ spread.mT


def _tilted(
    scores: np.ndarray, shifts: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the curvature, with respect to the mean, of each block's log evidence under a Gaussian."""
    inverses = np.linalg.inv(covariances)
    x, y = shifts.T
    moments = np.array([x, y, x * x, x * y, x * y, y * y])
    prior = np.hstack([_times(inverses, means), -inverses.reshape(-1, 4) / 2]) @ moments

    def moments_of(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = np.exp(np.maximum(logs - logs.max(1, keepdims=True), -40), dtype=np.float32)
        sums = shares @ moments.T / shares.sum(1, keepdims=True, dtype=float)
        return sums[:, :2], sums[:, 2:].reshape(-1, 2, 2) - sums[:, :2, None] * sums[:, None, :2]

    # The Gaussian's own moments are taken on the same window, so that its being cut off there is no evidence.
    (before, spread_before) = moments_of(prior)
    (after, spread_after) = moments_of(prior + scores)
    values, vectors = np.linalg.eigh(inverses @ (spread_before - spread_after) @ inverses)
    return _times(inverses, after - before), _at_most((vectors * values.clip(0)[:, None]) @ vectors.mT, inverses)


def _at_most(curvatures: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """No evidence can leave less than no variance."""
    largest = np.linalg.eigvals(np.linalg.solve(inverses, curvatures)).real.max(1)
    return curvatures / np.maximum(largest / 0.98, 1)[:, None, None]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("pij,pj->pi", matrices, vectors)


def _nodes(centres: np.ndarray, width: float) -> np.ndarray:
    """A regular grid over the blocks and a little beyond, on which bumps of `width` add up smoothly."""
    axes = (
        np.arange(low - 1.5 * width, high + 2.5 * width, 1.25 * width)
        for low, high in zip(centres.min(0), centres.max(0), strict=True)
    )
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return nodes[KDTree(centres).query(nodes)[0] < 2 * width]
