"""A volume's features on a coarse grid, from which planes are cut at any angle."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from det.core.runtime.jit import kernel
from det.core.runtime.parallel import parallel_map
from det.core.runtime.simd import LANES, load, splat, store
from det.core.similarity import detail

from .volume import Atlas

N_CHANNELS = 32  # the amount of tissue, and the features: whole vectors of the processor's
N_FEATURES = N_CHANNELS - 1
_SAMPLES_ACROSS = 3  # of an atlas's voxels, along each side of one of the grid's, at most
_TEMPLATE_WEIGHT = 2.0  # its standard deviation, where that of each of the regions' features is about 1


@dataclass(frozen=True, eq=False)
class FeatureGrid:
    """Cubic voxels, each with its amount of tissue (about 1 inside the organ) and then its features times that."""

    sums: np.ndarray
    origin: np.ndarray
    pitch: float

    @classmethod
    def from_regions(cls, atlas: Atlas, vectors: np.ndarray, pitch: float) -> "FeatureGrid":
        """From a vector for each of `atlas.ids`. A template takes the place of the last feature."""
        n_samples = int(np.clip(round(pitch / atlas.voxel_size.min()), 1, _SAMPLES_ACROSS))
        low, high = atlas.bounds * atlas.voxel_size
        shape = np.ceil((high - low) / pitch).astype(int) + 1
        offsets = (np.arange(n_samples) + 0.5) / n_samples - 0.5
        # For each axis: the grid's voxels × the atlas's voxels that are sampled in each, or -1 beyond the atlas.
        taken = []
        for start, count, size, length in zip(low, shape, atlas.voxel_size, atlas.labels.shape, strict=True):
            voxels = np.floor((start + pitch * (np.arange(count)[:, None] + offsets)) / size + 0.5).astype(np.intp)
            taken.append(np.where((voxels >= 0) & (voxels < length), voxels, -1))
        in_atlas = (taken[1].ravel()[:, None] >= 0) & (taken[2].ravel() >= 0)
        table = np.column_stack([np.ones(len(vectors)), vectors]).astype(np.float32) / n_samples**3
        sums = np.zeros((*shape, N_CHANNELS), np.float32)

        def fill(sheet: int) -> None:
            voxels = np.ix_(taken[0][sheet][taken[0][sheet] >= 0], taken[1].ravel(), taken[2].ravel())
            ids = atlas.labels[voxels].astype(np.int64) * in_atlas
            _pool(ids, atlas.ids, table, n_samples, sums[sheet])
            if atlas.template is not None:
                image = (atlas.template[voxels] * (ids != 0)).reshape(-1, shape[1], n_samples, shape[2], n_samples)
                sums[sheet, ..., -1] = image.sum((0, 2, 4), np.float64) / n_samples**3

        parallel_map(fill, range(shape[0]))
        if atlas.template is not None:
            tissue = sums[..., 0]
            image = sums[..., -1]
            image -= tissue * (image.sum(dtype=np.float64) / tissue.sum())
            image *= _TEMPLATE_WEIGHT / (np.sqrt(np.square(image, dtype=np.float64).sum() / tissue.sum()) or 1)
        return cls(sums, low, pitch)

    @classmethod
    def from_cells(cls, points: np.ndarray, features: np.ndarray, weights: np.ndarray, pitch: float) -> "FeatureGrid":
        """From sites in space, blurred by about a voxel."""
        origin = points.min(0) - 3 * pitch
        places = (points - origin) / pitch
        shape = tuple(np.ceil(places.max(0)).astype(int) + 4)
        values = np.column_stack([weights, features[:, :N_FEATURES] * weights[:, None]])
        sums = np.zeros((*shape, N_CHANNELS), np.float32)
        sums[..., : values.shape[1]] = detail.blurred(detail.splat(places, values, shape), 0.8)
        return cls(sums * np.float32(sums[..., 0].sum() / (sums[..., 0] ** 2).sum()), origin, pitch)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The sums at each point, interpolated; zeros beyond the grid."""
        out = np.zeros((len(points), self.sums.shape[-1]), np.float32)
        _interpolate(self.sums, np.ascontiguousarray((points - self.origin) / self.pitch), out)
        return out

    def for_pitch(self, pitch: float) -> "FeatureGrid":
        """The coarsest version whose voxels are not much larger than pixels of this pitch."""
        return self._halved.for_pitch(pitch) if 2 * self.pitch < 1.3 * pitch and min(self.sums.shape[:3]) > 4 else self

    @cached_property
    def tissue(self) -> np.ndarray:
        """The places of a few thousand voxels that are spread over the organ."""
        voxels = np.argwhere(self.sums[..., 0] > 0.25)
        return self.origin + self.pitch * voxels[:: 1 + len(voxels) // 20_000]

    @cached_property
    def _halved(self) -> "FeatureGrid":
        sums = np.zeros((*((length + 1) // 2 for length in self.sums.shape[:3]), self.sums.shape[3]), np.float32)
        for i, j, k in np.ndindex(2, 2, 2):
            part = self.sums[i::2, j::2, k::2]
            sums[: part.shape[0], : part.shape[1], : part.shape[2]] += part
        return FeatureGrid(sums / np.float32(8), self.origin + self.pitch / 2, 2 * self.pitch)


@kernel
def _pool(ids: np.ndarray, known: np.ndarray, table: np.ndarray, n_samples: int, out: np.ndarray) -> None:
    """Add the table's row of each id to the pixel of `out` in which it lies."""
    last = np.int64(0)
    row = np.intp(0)
    for sheet in ids:
        for j in range(sheet.shape[0]):
            for k in range(sheet.shape[1]):
                if sheet[j, k] == 0:
                    continue
                if sheet[j, k] != last:
                    last = sheet[j, k]
                    row = np.searchsorted(known, last)
                pixel = (j // n_samples * out.shape[1] + k // n_samples) * N_CHANNELS
                for c in range(0, N_CHANNELS, LANES):
                    store(out, pixel + c, load(out, pixel + c) + load(table, row * N_CHANNELS + c))


@kernel
def _interpolate(sums: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    n_i, n_j, n_k, n_channels = sums.shape
    for p in range(len(places)):
        x = places[p, 0]
        y = places[p, 1]
        z = places[p, 2]
        if not (-1 < x < n_i and -1 < y < n_j and -1 < z < n_k):
            continue
        low_i = int(x + 1) - 1
        low_j = int(y + 1) - 1
        low_k = int(z + 1) - 1
        for i in range(max(low_i, 0), min(low_i + 2, n_i)):
            for j in range(max(low_j, 0), min(low_j + 2, n_j)):
                for k in range(max(low_k, 0), min(low_k + 2, n_k)):
                    weight = splat((1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k)))
                    voxel = ((i * n_j + j) * n_k + k) * n_channels
                    row = p * n_channels
                    for c in range(0, n_channels, LANES):
                        store(out, row + c, load(out, row + c) + weight * load(sums, voxel + c))
