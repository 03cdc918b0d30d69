"""The score of poses between slices that share no feature: how much one's detail says of the other's."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from det.core.geometry.pose import scale_of
from det.core.geometry.tissue import Tissue
from det.core.runtime.parallel import parallel_map

from .correlation_score import search_patches
from .detail import Detail
from .detail_match import DetailMatch

_N_FACTORS = 10
_SWEPT_PIXELS, _SCORED_PIXELS = 260, 800  # on the smaller slice's tissue
_MOST_PIXELS = 30_000  # on the larger slice's
_AREA_RANGE = 20.0  # a free scale may make one slice this many times the other's area
_SWEEP_STEP = 1.17
_LEVEL_STEP = 1.3
_N_STARTS = 40  # for each scale and handedness


@dataclass(frozen=True, eq=False)
class _Side:
    """A slice along its own axes, with its detail at each pitch that has been asked for."""

    tissue: Tissue
    details: dict[float, Detail] = field(default_factory=dict)
    pitches: dict[int, float] = field(default_factory=dict)

    @cached_property
    def patches(self) -> tuple[np.ndarray, np.ndarray]:
        centres, side = search_patches(self.tissue)
        return centres @ self.tissue.axes, self.tissue.smoothed(centres, max(side / 2, self.tissue.resolution))

    @cached_property
    def sites(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Without far strays, which would make the grid huge."""
        points = self.tissue.coordinates @ self.tissue.axes
        low, high = np.quantile(points, [0.005, 0.995], axis=0)
        kept = ((points >= low - (high - low) / 4) & (points <= high + (high - low) / 4)).all(1)
        return points[kept], self.tissue.features[kept, :_N_FACTORS], self.tissue.weights[kept].astype(np.float32)

    def pitch(self, n_pixels: int) -> float:
        """That of about so many pixels on the tissue, but no finer than its sites."""
        if n_pixels not in self.pitches:
            self.pitches[n_pixels] = self.tissue.side_for(n_pixels)
        return self.pitches[n_pixels]

    def detail(self, pitch: float) -> Detail:
        if (key := float(f"{pitch:.9g}")) not in self.details:
            self.details[key] = Detail.from_sites(*self.sites, key)
        return self.details[key]


@dataclass(frozen=True)
class SweptPoses:
    """The best poses of a sweep, for each handedness."""

    found: list[tuple[np.ndarray, np.ndarray]]
    error = 0.09

    def poses(self, *, reflected: bool) -> tuple[np.ndarray, np.ndarray]:
        """The matrices and the offsets."""
        return self.found[reflected]


@dataclass(frozen=True, eq=False)
class InformationScore:
    """The grids' pitch is a share of the smaller slice's size, so each scale has grids of its own."""

    sides: tuple[_Side, _Side]
    is_exhaustive = True

    @classmethod
    def from_tissues(cls, source: Tissue, target: Tissue) -> Self:
        """From slices with features of their own, the strongest first."""
        return cls((_Side(source), _Side(target)))

    @property
    def source(self) -> np.ndarray:
        """The centres of the source's patches."""
        return self.sides[0].patches[0]

    @property
    def target(self) -> np.ndarray:
        """The centres of the target's patches."""
        return self.sides[1].patches[0]

    @property
    def source_features(self) -> np.ndarray:
        """The source's own features at its patches."""
        return self.sides[0].patches[1]

    @property
    def target_features(self) -> np.ndarray:
        """The target's own features at its patches."""
        return self.sides[1].patches[1]

    def __call__(self, linear: np.ndarray, offset: np.ndarray, n_patches: int | None = None) -> np.ndarray:
        """The information under each pose, in standard deviations above that of chance. All patches count."""
        scores = np.empty(len(linear))

        def score(level: tuple[np.ndarray, DetailMatch, bool]) -> None:
            rows, match, is_inverse = level
            scores[rows] = match.information(*_inverted(linear[rows], offset[rows], is_inverse))

        parallel_map(score, self._by_level(linear))
        return np.maximum(scores, 1e-3)

    def beyond_outline(self, linear: np.ndarray, offset: np.ndarray) -> float:
        """The information of the features alone, without density and outline, under one pose."""
        ((_, match, is_inverse),) = self._by_level(linear[None])
        return float(match.information(*_inverted(linear[None], offset[None], is_inverse), outline=False)[0])

    def starts(self, scale: float | None, rng: np.random.Generator) -> SweptPoses:
        """The best of all rotations and shifts, at this scale or, with `None`, at each of a range of scales."""
        n_steps = int(np.log(_AREA_RANGE) / self.sides[0].tissue.coordinates.shape[1] / np.log(_SWEEP_STEP))
        scales = [scale] if scale else self._equal_scale * _SWEEP_STEP ** np.arange(-n_steps, n_steps + 1)

        def sweep(scale: float) -> list[tuple[np.ndarray, np.ndarray]]:
            match, is_inverse = self._match(scale, _SWEPT_PIXELS)
            return [_inverted(*poses, is_inverse) for poses in match.sweep(_N_STARTS * (1 if len(scales) > 1 else 4))]

        hands = zip(*parallel_map(sweep, scales), strict=True)
        parts = (zip(*poses, strict=True) for poses in hands)
        return SweptPoses([(np.concatenate(linear), np.concatenate(offset)) for linear, offset in parts])

    def scrambled(self, rng: np.random.Generator) -> Self:
        """The source keeps its outline and the texture of its patterns, but they come from other places."""
        tissue = self.sides[0].tissue
        return replace(self, sides=(_Side(tissue.with_features(_displaced(tissue, rng))), self.sides[1]))

    @cached_property
    def _equal_scale(self) -> float:
        """The scale at which the slices have the same area."""
        return self.sides[1].pitch(100) / self.sides[0].pitch(100)

    def _match(self, scale: float, n_pixels: int) -> tuple[DetailMatch, bool]:
        """The grids for poses of this scale, and whether the target is the template."""
        source, target = self.sides
        pitch = min(scale * source.pitch(n_pixels), target.pitch(n_pixels))
        pitch = max(pitch, scale * source.pitch(_MOST_PIXELS), target.pitch(_MOST_PIXELS))
        details = (source.detail(pitch / scale), target.detail(pitch))
        is_inverse = bool(scale > self._equal_scale)
        return DetailMatch(*details[:: -1 if is_inverse else 1]), is_inverse

    def _by_level(self, linear: np.ndarray) -> list[tuple[np.ndarray, DetailMatch, bool]]:
        levels = np.rint(np.log(np.maximum(scale_of(linear), 1e-12) / self._equal_scale) / np.log(_LEVEL_STEP))
        return [
            (np.flatnonzero(levels == level), *self._match(self._equal_scale * _LEVEL_STEP**level, _SCORED_PIXELS))
            for level in np.unique(levels)
        ]


def _inverted(linear: np.ndarray, offset: np.ndarray, is_inverse: bool) -> tuple[np.ndarray, np.ndarray]:
    if not is_inverse:
        return linear, offset
    inverse = np.linalg.inv(linear)
    return inverse, -(inverse @ offset[..., None])[..., 0]


def _displaced(tissue: Tissue, rng: np.random.Generator) -> np.ndarray:
    """Each of a dozen regions takes its features from another place on the tissue, rotated at random."""
    points = tissue.coordinates
    tree = KDTree(points)
    n_dims = points.shape[1]
    centres, others = points[rng.integers(len(points), size=(2, 12))]
    region = KDTree(centres).query(points)[1]
    rotations = np.linalg.qr(rng.normal(size=(12, n_dims, n_dims)))[0]
    places = np.einsum("pij,pj->pi", rotations[region], points - centres[region]) + others[region] / 2
    return tissue.features[tree.query(places, eps=1)[1]]
