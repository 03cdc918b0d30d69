"""A slice's fine spatial patterns on a grid, in a form that can be compared with those of any other modality.

Any two smooth fields correlate, so only detail is evidence: what a blur of about one pixel keeps and a wider one loses.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array

N_CHANNELS = 6  # of the features. The outline is one more.
BLUR, TREND = 0.75, 3.0  # in pixels, and in blurs
_MARGIN = 3  # in pixels: the outline is seen from both of its sides
_LEAST_ENERGY = 0.3  # of the mean. Without the local normalisation, one strong edge would decide.


@dataclass(frozen=True, eq=False)
class Detail:
    """White channels of detail, on a regular grid in any dimension.

    Attributes
    ----------
    pixels
        The grid's shape × channels: the features', then density and outline, then one that is 1 on and beside the
        tissue. All are 0 beyond.
    origin
        Where the first pixel's centre lies.
    pitch
        The distance between pixels.
    """

    pixels: np.ndarray
    origin: np.ndarray
    pitch: float

    @classmethod
    def from_sites(cls, points: np.ndarray, features: np.ndarray, weights: np.ndarray, pitch: float) -> Self:
        """From sites that are no further apart than the pixels, with the number of cells at each as `weights`."""
        origin = points.min(0) - (_MARGIN + 1) * pitch
        places = (points - origin) / pitch
        shape = tuple(np.ceil(places.max(0)).astype(int) + _MARGIN + 2)
        return cls.from_sums(
            splat(places, np.column_stack([weights, features * weights[:, None]]), shape), origin, pitch
        )

    @classmethod
    def from_sums(cls, sums: np.ndarray, origin: np.ndarray, pitch: float) -> Self:
        """From a grid of each pixel's amount of tissue, followed by the sums of its features, with an empty margin."""
        fine = blurred(sums.astype(np.float32, copy=False), BLUR)
        wide = blurred(fine, BLUR * np.sqrt(TREND**2 - 1))
        usual = float((fine[..., 0] ** 2).sum() / fine[..., 0].sum())
        tissue = np.minimum(2 * fine[..., :1] / usual, 1)
        near = blurred(tissue, _MARGIN / 3)[..., 0] > 0.1
        fine = fine[near]
        wide = wide[near]
        inside = tissue[near]
        detail = inside * (fine[:, 1:] / (fine[:, :1] + 1e-6 * usual) - wide[:, 1:] / (wide[:, :1] + 1e-6 * usual))
        outline = np.sqrt(fine[:, :1]) - blurred(np.sqrt(_on_grid(fine[:, :1], near)), BLUR * TREND)[near]
        channels = [_evened(_whitened(each, N_CHANNELS), near) for each in (detail, outline) if each.size]
        # Each channel less what the earlier ones hold, so that the outline stays out of the features' channels.
        rows = np.hstack(channels)
        root = np.linalg.cholesky((rows.T @ rows).astype(np.float64) / len(rows) + 1e-3 * np.eye(rows.shape[1]))
        white = rows @ np.linalg.inv(root).T.astype(np.float32)
        return cls(_on_grid(np.column_stack([white, np.ones(len(white), np.float32)]), near), origin, pitch)

    @cached_property
    def sites(self) -> tuple[np.ndarray, np.ndarray]:
        """The places of the pixels on and beside the tissue, and their channels."""
        indices = np.nonzero(self.pixels[..., -1])
        return self.origin + self.pitch * np.column_stack(indices), self.pixels[indices]

    @cached_property
    def roughness(self) -> float:
        """1 / l², where the channels' autocorrelation is a Gaussian whose standard deviation l is in pixels."""
        channels = self.pixels[..., :-1]
        steps = np.mean([(np.diff(channels, axis=axis) ** 2).sum() for axis in range(channels.ndim - 1)])
        return float(-2 * np.log(np.clip(1 - steps / (2 * (channels**2).sum() + 1e-12), 0.05, 0.99)))

    @cached_property
    def doubled(self) -> Self:
        """The same with twice as many pixels along each axis, so that the nearest one can stand for any place."""
        pixels = self.pixels
        for axis in range(pixels.ndim - 1):
            given = np.moveaxis(pixels, axis, 0)
            finer = np.empty((2 * len(given) - 1, *given.shape[1:]), np.float32)
            finer[::2], finer[1::2] = given, (given[1:] + given[:-1]) / 2
            pixels = np.moveaxis(finer, 0, axis)
        return type(self)(np.ascontiguousarray(pixels), self.origin, self.pitch / 2)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The channels of the pixel nearest to each point, whose coordinates run along the first axis."""
        flat = np.zeros(points.shape[1:], np.intp)
        for along, origin, size in zip(points, self.origin, self.pixels.shape, strict=False):
            flat *= size
            flat += np.clip((along - np.float32(origin)) * np.float32(1 / self.pitch) + 0.5, 0, size - 1).astype(
                np.intp
            )
        return self.pixels.reshape(-1, self.pixels.shape[-1]).take(flat, 0)  # the grid's border is empty


def splat(places: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Add rows of values to a grid. Each is shared among the pixels around its place, so that lattices do not beat."""
    return (_spreading(places, shape).T @ values.astype(np.float32, copy=False)).reshape(*shape, -1)


def local_means(points: np.ndarray, values: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """The weighted mean of the rows of `values` around each point, under a Gaussian of about this width."""
    pitch = max(width / 1.5, float(np.prod(np.ptp(points, axis=0) + width) / 1e6) ** (1 / points.shape[1]))
    places = (points - points.min(0)) / pitch
    shape = tuple(np.ceil(places.max(0)).astype(int) + 2)
    spreading = _spreading(places, shape)
    sums = spreading.T @ np.column_stack([weights, values * weights[:, None]]).astype(np.float32)
    sums = spreading @ blurred(sums.reshape(*shape, -1), 1.4).reshape(len(sums), -1)
    return sums[:, 1:] / (sums[:, :1] + 1e-12)


def blurred(pixels: np.ndarray, sigma: float) -> np.ndarray:
    """Each channel under a Gaussian, with nothing beyond the grid."""
    return gaussian_filter(pixels, sigma, mode="constant", truncate=3, axes=range(pixels.ndim - 1))


def _spreading(places: np.ndarray, shape: tuple[int, ...]) -> csr_array:
    """Points × pixels: the weights of linear interpolation."""
    low = places.astype(np.intp)
    columns = np.zeros((len(places), 1), np.intp)
    shares = np.ones((len(places), 1), np.float32)
    for index, part, size in zip(low.T[..., None], (places - low).astype(np.float32).T[..., None], shape, strict=True):
        columns = np.hstack([columns * size + index, columns * size + index + 1])
        shares = np.hstack([shares * (1 - part), shares * part])
    starts = np.arange(len(places) + 1) * shares.shape[1]
    return csr_array((shares.ravel(), columns.ravel(), starts), shape=(len(places), int(np.prod(shape))))


def _on_grid(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    pixels = np.zeros((*mask.shape, rows.shape[1]), np.float32)
    pixels[mask] = rows
    return pixels


def _whitened(rows: np.ndarray, most: int) -> np.ndarray:
    """The strongest principal components, each with a mean square near 1, unless it is all but empty."""
    values, vectors = np.linalg.eigh((rows.T @ rows).astype(np.float64) / len(rows))
    return rows @ (vectors / np.sqrt(np.abs(values) + 1e-3 * values[-1] + 1e-20))[:, ::-1][:, :most].astype(np.float32)


def _evened(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    around = blurred(_on_grid(np.column_stack([(rows**2).mean(1), np.ones(len(rows))]), mask), BLUR * TREND)[mask]
    return rows / np.sqrt(around[:, :1] / around[:, 1:] + _LEAST_ENERGY)
