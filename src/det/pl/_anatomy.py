"""The leading spatial patterns of aligned slices as colours, and how well they agree from place to place."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array

from det.core.geometry.overlap import coverage
from det.core.geometry.pose import plane_rotation

from ._canvas import extent
from ._cells import sample, spacing
from ._colors import MISSING_COLOR, NumberScale

_Relation = Callable[[np.ndarray], np.ndarray]

_N_FEATURES = 20
_N_PATTERNS = 6
_N_LEARNT = 3
_PIXELS_ACROSS = {2: 240, 3: 48}
_PIXELS_PER_BANDWIDTH = 1.5
_MOST_FITTED = 20_000
_BLOCKS_ACROSS = 3
_WRONG_ANGLES = (70, 145, 250)
_RIDGE = 0.05  # of the features' mean variance
# What each of the three patterns adds to the darkest colour. The first is green, to which the eye is keenest. All three
# together stay short of white, which would vanish on the page.
_DARKEST = np.array([0.12, 0.13, 0.2])
_INKS = np.array([[0.0, 0.62, 0.04], [0.8, 0.08, 0.0], [0.02, 0.08, 0.66]])


@dataclass(frozen=True, eq=False)
class FeatureCloud:
    """Cells in the common frame, NaN for those left out, and a row of `features` for each.

    A slide that is not `trusted` to lie right takes its colours from the one before, and passes none on.
    """

    points: np.ndarray
    features: np.ndarray
    trusted: bool = True

    @cached_property
    def placed(self) -> np.ndarray:
        """The rows that have coordinates."""
        return np.flatnonzero(np.isfinite(self.points).all(axis=1))


def anatomy_colors(slides: Sequence[FeatureCloud], *, separate: bool = False) -> list[np.ndarray]:
    """An RGB colour for each cell, which is the same on all `slides` where the tissue is of the same kind.

    Each slide is smoothed by itself, so it shows its own anatomy whether or not it is aligned well.
    """
    from matplotlib.colors import to_rgb

    grid = _Grid.around(slides)
    fields = [grid.smoothed(slides[0], slides[0].points)]
    reference = slides[0]
    for slide in slides[1:]:
        own = grid.smoothed(slide, slide.points)
        rows = _overlap(slide, reference)
        relate = (_regression if separate else _levelling)(own[rows], grid.smoothed(reference, slide.points[rows]))
        fields.append(relate(own))
        if slide.trusted and np.isfinite(fields[-1]).any():
            reference = FeatureCloud(slide.points, relate(slide.features[:, :_N_FEATURES]))
    # Of separate features, only the patterns that one side tells of the other can have the same colour on both.
    centre, axes = _principal_axes(fields[1:] if separate and len(fields) > 1 else fields, 3)
    patterns = [(field - centre) @ axes for field in fields]
    ranges = [_range([each]) for each in patterns] if separate else [_range(patterns)] * len(patterns)
    colors = [np.clip((each - low) / width, 0, 1) for each, (low, width) in zip(patterns, ranges, strict=True)]
    colors = [_DARKEST + np.pad(each, ((0, 0), (0, 3 - each.shape[1])), mode="edge") @ _INKS for each in colors]
    return [np.where(np.isnan(each), to_rgb(MISSING_COLOR), each) for each in colors]


def local_agreement(source: FeatureCloud, target: FeatureCloud, *, separate: bool = False) -> np.ndarray:
    """At each source cell, 1 if the target has the same patterns there, and 0 if it is as unlike as a random place.

    NaN outside the overlap.
    """
    agreement = np.full(len(source.points), np.nan)
    rows = np.flatnonzero(coverage(source.points, target.points) > 0.5)
    if len(rows) < 2 * _N_FEATURES:
        return agreement
    grid = _Grid.around([source, target])
    places = source.points[rows]
    own = grid.smoothed(source, places)
    agreement[rows] = _agreement(grid, places, own, grid.smoothed(target, places), separate)
    if separate:
        # Smooth patterns foretell each other a little in any pose, so chance is what wrong poses get.
        some = sample(np.arange(len(rows)), _MOST_FITTED // 4)
        wrong = (grid.smoothed(target, _rotated(places[some], angle)) for angle in _WRONG_ANGLES)
        means = [np.ma.masked_invalid(_agreement(grid, places[some], own[some], each, True)).mean() for each in wrong]
        chance = np.clip(np.median([each for each in means if each is not np.ma.masked] or [0]), 0, 0.9)
        agreement = (agreement - chance) / (1 - chance)
    return agreement


def _agreement(grid: _Grid, places: np.ndarray, own: np.ndarray, other: np.ndarray, separate: bool) -> np.ndarray:
    """Of two sides' smoothed features at `places`."""
    agreement = np.full(len(places), np.nan)
    seen = np.isfinite(own[:, 0] + other[:, 0])
    places = places[seen]
    own = own[seen]
    other = other[seen]
    if len(places) < 2 * _N_FEATURES or not all(
        np.ptp(each, axis=0).max() > 1e-4 * np.abs(each).max() for each in (own, other)
    ):
        return agreement
    own = own - own.mean(axis=0)
    other = other - other.mean(axis=0)
    if separate:
        fitted = sample(np.arange(len(own)), _MOST_FITTED)
        other = other @ _principal_axes([_regression(own[fitted], other[fitted])(own[fitted])], _N_LEARNT)[1]
        own = _held_out(own, other, places)
    else:
        axes = _principal_axes([own, other], _N_PATTERNS)[1]
        own = own @ axes
        other = other @ axes
    own, other = (each / (np.sqrt(each.var(axis=0).sum()) or 1) for each in (own, other))
    # A pattern's expected squared distance from that of a random place is its own square, plus the variance of 1.
    distances = np.c_[np.sum((own - other) ** 2, axis=1), np.sum(own**2 + other**2, axis=1) / 2 + 1]
    found, by_chance = grid.pooled(places, distances, places).T
    agreement[seen] = 1 - found / by_chance
    return agreement


def _rotated(places: np.ndarray, degrees: float) -> np.ndarray:
    """In x and y about their centre, and stretched so that a long tissue stays within its outline."""
    centre = places[:, :2].mean(axis=0)
    variances, axes = np.linalg.eigh(np.cov(places[:, :2].T))
    stretch = axes * np.sqrt(np.maximum(variances, 1e-12 * variances.max()) + np.finfo(float).tiny)
    matrix = stretch @ plane_rotation(np.radians(degrees)) @ np.linalg.inv(stretch)
    return np.column_stack([(places[:, :2] - centre) @ matrix.T + centre, places[:, 2:]])


def agreement_scale() -> NumberScale:
    """Red at chance and blue at full agreement, on every plot."""
    from matplotlib.colors import Normalize

    return NumberScale("agreement (0 is chance)", Normalize(0, 1), "RdYlBu", "min")


@dataclass(frozen=True, eq=False)
class _Grid:
    """Pixels over the tissue, on which cells are pooled with Gaussian weights. Its cost is linear in the cells."""

    origin: np.ndarray
    pixel: float
    shape: tuple[int, ...]

    @classmethod
    def around(cls, slides: Sequence[FeatureCloud]) -> _Grid:
        box = extent(*(slide.points for slide in slides))
        bandwidths = []
        for slide in slides:
            rows = sample(slide.placed, _MOST_FITTED)
            gap = spacing(slide.points[rows]) * (len(rows) / max(len(slide.placed), 1)) ** (1 / box.shape[1])
            # A few hundred spots can spare no resolution, while single cells are noisy and many.
            bandwidths += [gap * np.clip((len(slide.placed) / 5000) ** 0.5, 0.5, 1.2)] if len(rows) > 1 else []
        finest = (np.ptp(box, axis=0).max() or 1.0) / _PIXELS_ACROSS[box.shape[1]]
        pixel = max(np.quantile(bandwidths or [0], 0.5, method="higher") / _PIXELS_PER_BANDWIDTH, finest)
        return cls(box[0] - pixel, pixel, tuple(int(side / pixel) + 4 for side in np.ptp(box, axis=0)))

    def smoothed(self, slide: FeatureCloud, places: np.ndarray) -> np.ndarray:
        """The local mean of the slide's leading features at `places`."""
        return self.pooled(slide.points, slide.features[:, :_N_FEATURES], places)

    def pooled(self, points: np.ndarray, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The mean of `values` around each of `places`; NaN where there are none."""
        known = np.isfinite(values[:, :1])
        table = np.hstack([np.where(known, values, 0), known], dtype=np.float32)
        sums = (self._weights(points).T @ table).reshape(*self.shape, -1)
        sums = gaussian_filter(sums, [*[_PIXELS_PER_BANDWIDTH] * len(self.shape), 0], mode="constant")
        read = self._weights(places) @ sums.reshape(-1, table.shape[1])
        return read[:, :-1] / np.where(read[:, -1:] > 0, read[:, -1:], np.nan)

    def _weights(self, points: np.ndarray) -> csr_array:
        """Points × pixels: each point's linear shares of the pixels around it. A point off the grid has none."""
        position = (points - self.origin) / self.pixel
        inside = ((position >= 0) & (position < np.subtract(self.shape, 1))).all(axis=1)
        share, corner = np.modf(np.where(inside[:, None], position, 0))
        steps = np.array(list(np.ndindex((2,) * len(self.shape))))
        columns = np.ravel_multi_index(tuple(corner.astype(int).T), self.shape)[:, None]
        columns = columns + np.ravel_multi_index(tuple(steps.T), self.shape)
        weights = np.where(steps, share[:, None], 1 - share[:, None]).prod(axis=2, dtype=np.float32) * inside[:, None]
        starts = np.arange(len(points) + 1) * len(steps)
        return csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(points), int(np.prod(self.shape))))


def _overlap(slide: FeatureCloud, other: FeatureCloud) -> np.ndarray:
    """A sample of the slide's rows that lie on the other's tissue."""
    rows = sample(slide.placed, _MOST_FITTED)
    return rows[coverage(slide.points[rows], other.points[sample(other.placed, _MOST_FITTED)]) > 0.5]


def _paired(own: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = np.isfinite(own[:, 0] + wanted[:, 0])
    return own[known].astype(float), wanted[known].astype(float)


def _levelling(own: np.ndarray, wanted: np.ndarray) -> _Relation:
    """What gives `own` the level and the contrast of `wanted`, and so takes out the batch effect."""
    own, wanted = _paired(own, wanted)
    if len(own) < 2 * _N_FEATURES or not own.var(axis=0).any():
        return lambda values: values
    gain = np.sqrt(wanted.var(axis=0).sum() / own.var(axis=0).sum())
    return lambda values: ((values - own.mean(axis=0)) * gain + wanted.mean(axis=0)).astype(np.float32)


def _regression(own: np.ndarray, wanted: np.ndarray) -> _Relation:
    """What gives the other side's features from one's `own`: a ridge regression, scaled back up to their contrast."""
    own, wanted = _paired(own, wanted)
    if len(own) < 2 or not own.var(axis=0).any():
        return lambda values: np.full((len(values), wanted.shape[1]), np.nan, np.float32)
    centred = own - own.mean(axis=0)
    gram = centred.T @ centred
    slopes = np.linalg.solve(gram + _RIDGE * np.trace(gram) / len(gram) * np.eye(len(gram)), centred.T @ wanted)
    level = _levelling(own @ slopes, wanted)
    return lambda values: level(values @ slopes)


def _held_out(own: np.ndarray, wanted: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`wanted` in each block of the tissue, as predicted from the other blocks.

    Any two smooth fields can be fitted to each other, so a fit to the same place would make a wrong pose agree.
    """
    blocks = np.zeros(len(places), int)
    for along in places[:, :2].T:
        edges = np.quantile(along, np.arange(1, _BLOCKS_ACROSS) / _BLOCKS_ACROSS)
        blocks = blocks * _BLOCKS_ACROSS + np.searchsorted(edges, along)
    predicted = np.zeros_like(wanted)
    for block in np.unique(blocks):
        rows = sample(np.flatnonzero(blocks != block), _MOST_FITTED)
        predicted[blocks == block] = _regression(own[rows], wanted[rows])(own[blocks == block])
    return np.nan_to_num(predicted)


def _known(fields: Sequence[np.ndarray]) -> np.ndarray:
    """As many rows of each field as of the others, so that a dense slide does not outweigh a sparse one."""
    known = [field[np.isfinite(field[:, 0])] for field in fields]
    count = max(_MOST_FITTED // len(fields), 200)
    rows = [each[np.linspace(0, len(each) - 1, count).astype(int)] for each in known if len(each)]
    return np.concatenate(rows, dtype=float) if rows else np.zeros((1, fields[0].shape[1]))


def _principal_axes(fields: Sequence[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    rows = _known(fields)
    centred = rows - rows.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :count]
    # An axis has no sign of its own. With the rare end bright, small structures stand out.
    return rows.mean(axis=0), axes * np.where(np.sum((centred @ axes) ** 3, axis=0) < 0, -1, 1)


def _range(patterns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.quantile(_known(patterns), [0.02, 0.98], axis=0)
    return low, np.where(high > low, high - low, 1)
