"""How well a plane of the volume explains a section with features of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.ndimage import binary_fill_holes

from det.core.geometry.tissue import Tissue
from det.core.runtime.jit import inner_kernel, kernel
from det.core.runtime.simd import LANES, aligned_empty, load, splat, splat_at, store, total
from det.core.similarity import detail
from det.core.similarity.detail import BLUR, TREND, Detail, blurred

from .grid import N_CHANNELS, FeatureGrid
from .plane import Plane

_N_FACTORS = 10
_REACH = 5  # of the widest blur, in pixels
_LEAST_ENERGY = 0.3
_RIDGE = 1.5  # of a channel's usual variance: a cut has many channels, and the weak ones would fit anything
_GAP_GAIN = 3.0  # makes the gaps in a cut's tissue about as strong as a border between its regions
_RIM = 0.12  # of the normalised section
_OUTLINE_WEIGHT = 0.6


def section_detail(section: Tissue, pitch: float) -> Detail:
    """Along the section's own axes."""
    points = section.coordinates @ section.axes
    weights = section.weights.astype(np.float32)
    return Detail.from_sites(points, section.features[:, :_N_FACTORS], weights, pitch)


@dataclass(frozen=True, eq=False)
class CutInformation:
    """The Gaussian mutual information of the section's detail and a cut's, in nats for each place, less chance.

    Every cut is sampled on the section's own pixels, so planes of any size and angle are comparable. Unlike the
    `Detail` of a slice, a cut's keeps all its channels, since any one region may be what the section shows.

    A section's rim differs in stain and in counts, and so would match the border of any region of its shape. So
    features are compared inside the rim, and the outline only with the organ's.
    """

    detail: Detail
    axes: np.ndarray
    inner: np.ndarray  # for each of the detail's sites: 1 inside the rim, falling to 0 at the edge
    outline: np.ndarray  # for each: the detail of the section's mask, of unit length over all

    @classmethod
    def from_section(cls, section: Tissue, pitch: float) -> "CutInformation":
        """On pixels of this pitch."""
        own = section_detail(section, pitch)
        places = (section.coordinates @ section.axes - own.origin) / pitch
        near = own.pixels[..., -1] > 0
        amount = blurred(detail.splat(places, section.weights[:, None], near.shape), BLUR)
        tissue = np.minimum(2 * amount * amount.sum() / (amount**2).sum(), 1)
        # A hole is anatomy, such as a ventricle or a tract with few cells, and no part of the outline.
        is_tissue = tissue[..., 0] > 0.7
        tissue[binary_fill_holes(is_tissue)] = 1
        depth = blurred(tissue, max(_RIM / pitch, 1.2))[near, 0]
        outline = (tissue - blurred(tissue, BLUR * TREND))[near, 0]
        inner = np.clip(4 * depth / depth.max() - 3, 0, 1) ** 2
        return cls(own, section.axes, inner, outline / np.linalg.norm(outline))

    @property
    def pitch(self) -> float:
        """In the normalised section."""
        return self.detail.pitch

    @cached_property
    def n_places(self) -> float:
        """The number of independent places inside the rim."""
        return float(self.inner.sum()) * min(self.detail.roughness / np.pi, 1)

    def scorer(self, grid: FeatureGrid) -> Callable[[Plane], float]:
        """The score of planes in this grid. It has scratch space, so each thread needs its own."""
        (places, own) = self.detail.sites
        (rows, width, length, masks) = self._layout
        places = places @ self.axes.T
        shares = self.inner / self.inner.sum()
        roots = np.sqrt(shares)
        n_own = own.shape[1] - 1
        scratch = aligned_empty(4 * length * N_CHANNELS).reshape(4, length, N_CHANNELS)
        scratch[:] = 0
        energies = np.zeros((3, length), np.float32)
        outline = np.empty(len(own), np.float32)
        joint = np.hstack([np.empty((len(own), N_CHANNELS), np.float32), own[:, :-1] * roots[:, None]])
        diagonal = np.diag_indices(joint.shape[1])
        taps = _taps()

        def score(plane: Plane) -> float:
            scratch[0, rows] = sums = grid.at(plane(places))
            _cut_detail(rows, width, masks, roots, *taps, scratch, energies, joint, outline)
            gram = (joint.T @ joint).astype(np.float64)
            ridge = _RIDGE * gram[:N_CHANNELS, :N_CHANNELS].trace() / N_CHANNELS + 1e-6
            gram[diagonal] += np.repeat([ridge, 0.02], [N_CHANNELS, n_own])
            # The last pivots are what the cut leaves unexplained of the section; the first give the cut's rank.
            pivots = dpotrf(gram, clean=False)[0].diagonal() ** 2
            information = np.log(self._own_pivots / pivots[N_CHANNELS:]).sum() / 2
            # Where the pixels are finer than the volume's voxels, the cut has fewer independent places.
            n_places = self.n_places * min(self.pitch * plane.size / grid.pitch, 1) ** 2
            chance = n_own * (1 - ridge / pivots[:N_CHANNELS]).sum() / n_places / 2
            match = float(outline @ self.outline) / np.sqrt(float(outline @ outline) + 1e-3 * len(outline))
            of_outline = -np.sign(match) * np.log1p(-(match**2)) / 2
            return float((information - chance + _OUTLINE_WEIGHT * of_outline) * (shares @ np.minimum(sums[:, 0], 1)))

        return score

    @cached_property
    def _own_pivots(self) -> np.ndarray:
        """What each of the section's channels leaves unexplained by its earlier ones."""
        own = self.detail.sites[1][:, :-1].astype(np.float64)
        gram = (own.T * self.inner) @ own / self.inner.sum()
        return np.linalg.cholesky(gram + 0.02 * np.eye(len(gram))).diagonal() ** 2

    @cached_property
    def _layout(self) -> tuple[np.ndarray, int, int, np.ndarray]:
        """In a flat image with a margin: the section's pixels, a row's and the whole length, and the blurs' masks."""
        mask = np.pad(self.detail.pixels[..., -1:], [(_REACH + 1, _REACH + 1), (0, _REACH), (0, 0)])
        rows = np.flatnonzero(mask)
        masks = np.array([blurred(mask, sigma).ravel()[rows] for sigma in (BLUR, BLUR * TREND)])
        return rows, mask.shape[1], mask.size + 2 * LANES, masks


def _taps() -> list[np.ndarray]:
    """Of the fine blur, and of the one that widens that to the trend."""
    widths = (BLUR, 2), (BLUR * np.sqrt(TREND**2 - 1), _REACH)
    weights = [np.exp(-((np.arange(-reach, reach + 1) / sigma) ** 2) / 2) for sigma, reach in widths]
    return [(each / each.sum()).astype(np.float32) for each in weights]


@kernel
def _cut_detail(
    rows: np.ndarray,
    width: int,
    masks: np.ndarray,
    roots: np.ndarray,
    fine_taps: np.ndarray,
    wide_taps: np.ndarray,
    scratch: np.ndarray,
    energies: np.ndarray,
    out: np.ndarray,
    outline: np.ndarray,
) -> None:
    """From the sums in `scratch[0]`: the `outline`, and in `out`'s first columns the evened detail times `roots`."""
    sums = scratch[0].ravel()
    between = scratch[1].ravel()
    fine = scratch[2].ravel()
    wide = scratch[3].ravel()
    n_channels = scratch.shape[2]
    n_columns = out.shape[1]
    _blur(sums, between, fine, fine_taps, n_channels, width * n_channels)
    _blur(fine, between, wide, wide_taps, n_channels, width * n_channels)
    mean = np.float32(0)
    for p in range(len(rows)):
        at = rows[p] * n_channels
        squares = splat(0.0)
        tissue = splat(fine[at] / (wide[at] + 1e-3))
        for c in range(0, n_channels, LANES):
            detail = load(fine, at + c) - tissue * load(wide, at + c)
            store(out, p * n_columns + c, detail)
            squares = squares + detail * detail
        energies[0, rows[p]] = total(squares)
        mean += energies[0, rows[p]] / np.float32(len(rows))
    _blur(energies[0], energies[1], energies[2], wide_taps, np.intp(1), width)
    for p in range(len(rows)):
        gain = splat(roots[p] / np.sqrt(energies[2, rows[p]] / masks[1, p] + _LEAST_ENERGY * mean + 1e-4))
        for c in range(0, n_channels, LANES):
            store(out, p * n_columns + c, gain * load(out, p * n_columns + c))
        at = rows[p] * n_channels
        outline[p] = fine[at] / masks[0, p] - wide[at] / masks[1, p]
        out[p, 0] = _GAP_GAIN * roots[p] * outline[p]


@inner_kernel
def _blur(given: np.ndarray, between: np.ndarray, out: np.ndarray, taps: np.ndarray, across: int, down: int) -> None:
    """Along both axes of a flat image, whose neighbours are these many values apart. Its margin is left as it is."""
    start = (_REACH + 1) * down
    stop = len(given) - _REACH * down - LANES
    for source, target, stride in (given, between, across), (between, out, down):
        for i in range(start, stop, LANES):
            weighted = splat(0.0)
            for t in range(len(taps)):
                weighted = weighted + splat_at(taps, t) * load(source, i + (t - len(taps) // 2) * stride)
            store(target, i, weighted)
