"""Lay each spot on the pixels that its features predict, and the slice's outline on the tissue's.

A spot and the image were measured on the very same tissue, so they agree in detail that no smoothing would leave.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import logsumexp

from det.core.deform.block_matching import BlockField, shift_scores, squares
from det.core.freedom import Freedom
from det.core.geometry.footprint import Footprint
from det.core.geometry.spacing import neighbour_distances
from det.core.similarity.canonical import Canonical
from det.core.transform.stage import Stage

from .pyramid import Patch, Pyramid
from .survey import Survey

# Lengths in radii of the slice.
_PITCH = 1 / 70
_START_ERROR = 0.04
_BLOCK = 0.16
_REACH = 0.17
_FINEST = 0.25
_BANDS = (0.25, 1.0), (1.0, 3.0)  # in spacings between spots
_N_PASSES = 5
_N_ROUNDS = 3
_SPOTS_FOR_A_FEATURE = 25
_SOFT_LIMIT = 2.5  # in standard deviations
_OUTLINE_WEIGHT = 0.45  # neighbouring places of an outline are not independent
_CUT_EDGE = -2.0  # the log odds that a block's edge is the assay's, and not the tissue's


def fit_spots(
    places: np.ndarray, features: np.ndarray, pyramid: Pyramid, survey: Survey, freedom: Freedom
) -> tuple[Stage, float]:
    """The map that improves on `places`, which are in pixels, and the typical error that it leaves."""
    radius = float(np.sqrt(places.var(0).sum()))
    box = np.array([places.min(0), places.max(0)]) + np.array([[-1], [1]]) * 2 * _REACH * radius
    patch = pyramid.read(_PITCH * radius / 5, box)
    width = int(np.clip(round(_PITCH * radius / patch.step.mean()), 1, min(patch.pixels.shape[:2])))
    image = Patch(survey.features(patch, width), patch.origin + patch.step * (width - 1) / 2, patch.step * width)
    tissue = survey.is_tissue(image.places(*np.indices(image.pixels.shape[:2]).reshape(2, -1)))
    tissue = tissue.reshape(image.pixels.shape[:2]).astype(np.float32)

    spots, features, spacing = _as_spots(places, features, 2.5 * image.step.mean())
    bands = [
        _BandPass.from_spots(spots, features, image, tissue, fine * spacing, wide * spacing, spacing)
        for fine, wide in _BANDS
    ]
    centres, block = squares(spots, max(_BLOCK * radius, spacing))
    outline = _Outline.from_spots(spots, block, image, tissue, spacing)
    field = BlockField.from_centres(centres, freedom, error=_START_ERROR * radius, finest=_FINEST)
    reach = int(np.ceil(_REACH * radius / image.step.mean()))
    for _ in range(_N_PASSES):
        move = field.stage()
        scores = outline.scores(move, len(centres), reach)
        for band in bands:
            scores += band.scores(move(spots), block, len(centres), reach)
        error = field.update(scores, image.step, _N_ROUNDS)
    return field.stage(), error


def spacing_of(places: np.ndarray) -> float:
    """The typical distance from a point to its four nearest."""
    return float(np.median(neighbour_distances(KDTree(places), 4)[:, 1:].mean(1)))


def _as_spots(places: np.ndarray, features: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Cells closer than `least` pooled into spots; their most spatial features and density; and their spacing."""
    counts: np.ndarray = np.ones(len(places))
    if spacing_of(places) < 0.7 * least:
        places, square = squares(places, least)
        counts = np.bincount(square)
        features = sp.csr_array((1 / counts[square], (square, np.arange(len(square))))) @ features
    distances, neighbours = KDTree(places).query(places, np.arange(2, 6))
    features = np.column_stack([features, np.log(counts / np.square(distances + 0.1 * least).mean(1))])
    features = (features - features.mean(0)) / (features.std(0) + 1e-30)
    autocorrelations = (features * features[neighbours].mean(1)).mean(0)
    kept = np.argsort(-autocorrelations, kind="stable")[: np.clip(len(places) // _SPOTS_FOR_A_FEATURE, 6, 30)]
    return places, features[:, kept], max(float(np.median(distances.mean(1))), least / 2)


@dataclass(frozen=True, eq=False)
class _BandPass:
    """Both sides' detail between two lengths, and the share of a spot that is independent evidence there."""

    features: np.ndarray
    image: Patch
    weight: float

    @classmethod
    def from_spots(
        cls,
        spots: np.ndarray,
        features: np.ndarray,
        image: Patch,
        tissue: np.ndarray,
        fine: float,
        wide: float,
        spacing: float,
    ) -> "_BandPass":
        def blurred(planes: np.ndarray, sigma: float) -> np.ndarray:
            return ndimage.gaussian_filter(planes, sigma / image.step[::-1], axes=(0, 1), truncate=3)

        def on_tissue(sigma: float) -> np.ndarray:
            mass = tissue[..., None] + 0.01
            return blurred(image.pixels * mass, sigma) / blurred(mass, sigma)

        def smoothed(sigma: float) -> np.ndarray:
            pairs = tree.sparse_distance_matrix(tree, 2.5 * sigma, output_type="ndarray")
            kernel = sp.csr_array((np.exp(-np.square(pairs["v"] / sigma) / 2), (pairs["i"], pairs["j"])))
            return kernel @ features / kernel.sum(axis=1)[:, None]

        tree = KDTree(spots)
        pixels = (blurred(image.pixels, fine) if fine < spacing / 2 else on_tissue(fine)) - on_tissue(wide)
        pixels /= np.sqrt(np.average(pixels**2, (0, 1), tissue + 1e-6)) + 1e-9
        detail = smoothed(fine) - smoothed(wide)
        detail /= detail.std(0) + 1e-9
        weight = min(1.0, spacing**2 / (2 * np.pi * fine**2))
        return cls(detail.astype(np.float32), Patch(pixels, image.origin, image.step), weight)

    def scores(self, places: np.ndarray, block: np.ndarray, n_blocks: int, reach: int) -> np.ndarray:
        """The log-likelihood ratios of shifts, by the canonical correlations that the present `places` show."""
        under = self.image.at(places)
        canonical = Canonical.from_features(
            self.features - self.features.mean(0), under - under.mean(0), np.ones(len(places))
        )
        chance = (np.sqrt(self.features.shape[1]) + np.sqrt(under.shape[1])) ** 2 / (2 * len(places) * self.weight)
        shared = np.clip(canonical.correlations[:4] ** 2 - chance, 0, 0.8)
        own = _soft_clipped(self.features @ canonical.source[:, :4])
        maps = _soft_clipped(self.image.pixels @ canonical.target[:, :4])
        # A bivariate normal's density over the product of its marginals, term by term.
        maps = np.dstack([maps, maps**2 @ (shared / (1 - shared)) / -2])
        weights = np.column_stack([own * np.sqrt(shared) / (1 - shared), np.ones(len(own))])
        constants = np.bincount(block, own**2 @ (shared / (1 - shared)) + np.log1p(-shared).sum(), n_blocks) / -2
        scores = shift_scores(Patch(maps, self.image.origin, self.image.step), places, weights, block, n_blocks, reach)
        return self.weight * (scores + constants[:, None, None].astype(np.float32))


def _soft_clipped(values: np.ndarray) -> np.ndarray:
    """So that one fold or one speck does not decide."""
    return values / np.sqrt(1 + np.square(values / _SOFT_LIMIT))


@dataclass(frozen=True, eq=False)
class _Outline:
    """Spots lie on tissue. The places just beyond them do not, except where the assay's area ended first."""

    spots: np.ndarray
    block: np.ndarray
    beyond: np.ndarray
    block_beyond: np.ndarray
    maps: Patch

    @classmethod
    def from_spots(
        cls, spots: np.ndarray, block: np.ndarray, image: Patch, tissue: np.ndarray, spacing: float
    ) -> "_Outline":
        angles = np.arange(6) * np.pi / 3
        around = (spots[:, None] + 1.1 * spacing * np.column_stack([np.cos(angles), np.sin(angles)])).reshape(-1, 2)
        tree = KDTree(spots)
        beyond = around[~Footprint(tree, 0.85 * spacing).covers(around)]
        beyond = squares(beyond, spacing)[0]
        share = ndimage.gaussian_filter(tissue, 0.3 * spacing / image.step[::-1])
        maps = np.dstack([np.log(0.05 + 0.95 * share), np.log(10 - 9 * share)])
        return cls(spots, block, beyond, block[tree.query(beyond)[1]], Patch(maps, image.origin, image.step))

    def scores(self, move: Stage, n_blocks: int, reach: int) -> np.ndarray:
        """The log-likelihood ratios of shifts."""
        on, off = (
            shift_scores(self.maps, move(points), np.tile(weights, (len(points), 1)), block, n_blocks, reach)
            for points, weights, block in ((self.spots, [1, 0], self.block), (self.beyond, [0, 1], self.block_beyond))
        )
        n_beyond = np.bincount(self.block_beyond, minlength=n_blocks)[:, None, None]
        scores = _OUTLINE_WEIGHT * on + np.logaddexp(_OUTLINE_WEIGHT * (off - np.log(10) * n_beyond), _CUT_EDGE)
        return scores - logsumexp(scores, axis=(1, 2), keepdims=True) + np.log(scores[0].size)
