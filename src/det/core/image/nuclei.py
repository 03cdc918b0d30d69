"""Lay each single cell on its own nucleus."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import logsumexp

from det.core.deform.block_matching import BlockField, shift_scores, squares
from det.core.freedom import Freedom
from det.core.geometry.spacing import is_on_lattice, neighbour_distances
from det.core.transform.stage import Stage

from .pyramid import Patch, Pyramid
from .stain import Light

# Lengths are in spacings: the median distance from a cell to the next.
_NUCLEUS = 0.22  # the standard deviation of a blob like it
_PITCH = 0.16
_LEAST_SPACING = 3.0  # in pixels
_MOST_PIXELS = 30_000_000
_MOST_REACH = 40  # in pixels of the map
_MOST_BLOCKS = 400
_LEAST_CELLS = 10
_MOST_CELLS = 120
_FINEST = 0.14
_GAIN = 0.7  # log-likelihood for each standard deviation of the map under a cell
_N_PASSES = 4
_N_ROUNDS = 4
LEAST_EVIDENCE = 5.0


@dataclass(frozen=True)
class NuclearFit:
    """The `stage` that moves cells onto the nuclei in `channel`, which is of use only with enough `evidence`.

    That is by how many standard errors the cells that were held out of the fit lie on more stain than is around them.
    """

    stage: Stage
    channel: int
    evidence: float


def are_resolved_cells(places: np.ndarray) -> bool:
    """Whether these are single cells, as against spots or bins on a lattice, and several pixels apart."""
    distances = _distances(places)
    return bool(np.median(distances) >= _LEAST_SPACING) and not is_on_lattice(distances)


def fit_nuclei(
    places: np.ndarray,
    error: float,
    pyramid: Pyramid,
    light: Light,
    channels: Sequence[int],
    freedom: Freedom,
    rng: np.random.Generator,
) -> NuclearFit:
    """Improve on `places`, which are about `error` pixels off, by the one of the `channels` that shows nuclei."""
    spacing = max(float(np.median(_distances(places))), 1.0)
    error = max(error, 0.5 * spacing)
    if len(channels) > 1:
        middle = places[KDTree(places).query(np.median(places, axis=0), min(len(places), 3000))[1]]
        channels = [max(channels, key=lambda each: _peakedness(middle, error, spacing, pyramid, light, each))]
    blobs = _blobs(places, error, spacing, pyramid, light, channels[0])
    is_held_out = rng.random(len(places)) < min(0.3, 3000 / len(places))
    blocks = _Blocks.from_cells(places, spacing)
    field = BlockField.from_centres(blocks.centres, freedom, error=error, finest=_FINEST)
    reach = _reach(error, blobs)
    for _ in range(_N_PASSES):
        left = field.update(blocks.scores(field.stage(), blobs, reach, ~is_held_out), blobs.step, _N_ROUNDS)
        reach = min(reach, max(_reach(2 * left, blobs), reach // 2, 8))
    evidence = _evidence(field.stage()(places[is_held_out]), blobs, spacing)
    if evidence >= LEAST_EVIDENCE:
        field.update(blocks.scores(field.stage(), blobs, reach, np.ones(len(places), bool)), blobs.step, _N_ROUNDS)
    return NuclearFit(field.stage(), channels[0], evidence)


def _distances(places: np.ndarray) -> np.ndarray:
    return neighbour_distances(KDTree(places), 1, places[:: 1 + len(places) // 5000])[:, -1]


def _reach(error: float, blobs: Patch) -> int:
    return min(int(np.ceil(3 * error / blobs.step.mean())), _MOST_REACH)


def _blobs(places: np.ndarray, error: float, spacing: float, pyramid: Pyramid, light: Light, channel: int) -> Patch:
    """How much each place looks like the middle of a nucleus, in standard deviations of its surroundings."""
    box = np.array([places.min(0), places.max(0)]) + np.array([[-1], [1]]) * (3 * error + 2 * spacing)
    step = max(_PITCH * spacing, np.sqrt(np.ptp(box, axis=0).prod() / _MOST_PIXELS))
    patch = pyramid.read(step, box, lambda pixels: light.stain(pixels)[..., [channel]])
    stain = patch.pixels[..., 0]
    sigma = _NUCLEUS * spacing / patch.step.mean()
    ndimage.gaussian_filter(stain, sigma, output=stain, truncate=3)
    stain -= ndimage.gaussian_filter(stain, 1.5 * sigma, truncate=3)
    energy = np.square(stain)
    ndimage.uniform_filter(energy, 2 * int(12 * sigma) + 1, output=energy)
    # On empty glass there is only noise to raise.
    energy += 0.2 * np.median(Patch(energy[..., None], patch.origin, patch.step).at(places[::10])) + 1e-8
    stain /= np.sqrt(np.abs(energy, out=energy), out=energy)
    np.clip(stain, -2.5, 2.5, out=stain)
    return patch


@dataclass(frozen=True, eq=False)
class _Blocks:
    """Clumps of cells all over the tissue, each small enough to move as one."""

    places: np.ndarray
    cells: np.ndarray
    block: np.ndarray
    centres: np.ndarray

    @classmethod
    def from_cells(cls, places: np.ndarray, spacing: float) -> "_Blocks":
        side = 2 * spacing
        while len((found := squares(places[:: 1 + len(places) // 50_000], side))[0]) > min(
            _MOST_BLOCKS, max(len(places) / _LEAST_CELLS, 4)
        ):
            side *= 1.15
        distances, block = KDTree(found[0]).query(places)
        order = np.lexsort((distances, block))
        cells = order[np.arange(len(order)) - np.searchsorted(block[order], block[order]) < _MOST_CELLS]
        block = np.unique(block[cells], return_inverse=True)[1]
        centres = np.column_stack([np.bincount(block, each) for each in places[cells].T]) / np.bincount(block)[:, None]
        return cls(places, cells, block, centres)

    def scores(self, move: Stage, blobs: Patch, reach: int, used: np.ndarray) -> np.ndarray:
        """The log-likelihood ratio of each shift of each block, by its `used` cells."""
        cells = self.cells[used[self.cells]]
        block = self.block[used[self.cells]]
        weights = np.full((len(cells), 1), _GAIN)
        scores = shift_scores(blobs, move(self.places[cells]), weights, block, len(self.centres), reach)
        return scores - (_GAIN**2 / 2 * np.bincount(block, minlength=len(scores)))[:, None, None].astype(np.float32)


def _peakedness(
    places: np.ndarray, error: float, spacing: float, pyramid: Pyramid, light: Light, channel: int
) -> float:
    """How well the blocks of `places` fit the channel, each at its own best shift."""
    blobs = _blobs(places, error, spacing, pyramid, light, channel)
    blocks = _Blocks.from_cells(places, 5 * spacing)
    scores = blocks.scores(Stage(np.eye(2), np.zeros(2)), blobs, _reach(error, blobs), np.ones(len(places), bool))
    return float(logsumexp(scores, axis=(1, 2)).sum())


def _evidence(places: np.ndarray, blobs: Patch, spacing: float) -> float:
    if len(places) < 10:
        return 0.0
    ring = 0.6 * spacing * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    gains = blobs.at(places) - np.mean([blobs.at(places + each) for each in ring], axis=0)
    return float(gains.mean() / (gains.std() + 1e-12) * np.sqrt(len(gains)))
