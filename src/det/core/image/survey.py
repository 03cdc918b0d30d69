"""An image as a slice: pooled pixels of its tissue, each with its stain and texture."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .pyramid import Patch, Pyramid, block_means
from .stain import Background, Light, contrast
from .tissue_mask import tissue_mask

_OVERVIEW_PIXELS = 2048**2
_OVERVIEW_VALUES = 2**24
_MASK_SIDE = 600
N_POINTS = 25_000


@dataclass(frozen=True, eq=False)
class Survey:
    """What one look at the whole image shows: its `overview`, its `light`, and the `mask` of its tissue."""

    overview: Patch
    light: Light
    mask: Patch

    @classmethod
    def from_pyramid(cls, pyramid: Pyramid, background: Background, name: str) -> "Survey":
        """Read the level that shows the whole image in a few million pixels. Messages call it `name`."""
        rows, columns, channels = pyramid.shape
        overview = pyramid.read(math.sqrt(rows * columns / min(_OVERVIEW_PIXELS, _OVERVIEW_VALUES / channels)))
        light = Light.from_pixels(overview.pixels, background, name, may_have_alpha=pyramid.may_have_alpha)
        size = overview.pixels.shape[:2]
        small = overview.pooled(max(1, min(round(max(size) / _MASK_SIDE), min(size) // 16)))
        mask = tissue_mask(light.stain(small.pixels), is_brightfield=light.is_brightfield)
        if not mask.any():
            kind, other = ("brightfield", "dark") if light.is_brightfield else ("fluorescence", "bright")
            raise ValueError(
                f"{name} shows no tissue: read as {kind}, it has only background, noise or specks. Check that it is "
                f"the right file and channel, crop it to a small tissue, or pass background={other!r}."
            )
        return cls(overview, light, Patch(mask[..., None], small.origin, small.step))

    def is_tissue(self, points: np.ndarray) -> np.ndarray:
        """For each (x, y) at full resolution, whether it lies in the mask."""
        columns, rows = ((points - self.mask.origin) / self.mask.step).T
        return ndimage.map_coordinates(self.mask.pixels[..., 0], [rows, columns], order=0, mode="nearest")

    def pooled(self, patch: Patch | None = None, n_points: int = N_POINTS) -> tuple[np.ndarray, np.ndarray, float]:
        """About `n_points` squares of tissue in `patch` or the overview: their centres, features, and width."""
        patch = self.overview if patch is None else patch
        probes = np.meshgrid(*(np.linspace(0, length - 1, 100) for length in patch.pixels.shape[:2]))
        area = self.is_tissue(patch.places(probes[0].ravel(), probes[1].ravel())).mean() * patch.pixels[..., 0].size
        width = max(1, round(math.sqrt(area / n_points)))
        features = self.features(patch, width)
        points = patch.places(*(width * np.indices(features.shape[:2]).reshape(2, -1) + (width - 1) / 2))
        kept = self.is_tissue(points)
        return points[kept], features.reshape(len(kept), -1)[kept], float(width * patch.step.mean())

    def features(self, patch: Patch, width: int) -> np.ndarray:
        """For each square of `width` pixels, each channel's stain and then the log of the local contrast."""
        stain = self.light.stain(patch.pixels)
        detail = block_means(contrast(stain.mean(2), 1.5)[..., None], width)
        return np.dstack([block_means(stain, width), np.log(np.sqrt(detail) + 0.02)])

    def picture(self) -> tuple[np.ndarray, float]:
        """A small copy in RGB, and the factor that takes a place at full resolution to its pixel there."""
        picture = self.light.picture(self.overview.pixels)
        step = float(self.overview.step.max())
        if step == 1:
            return picture, 1.0
        # squidpy knows no offset, so the first pixel must be centred on the image's first, not half a step in.
        zoom = (step / self.overview.step)[::-1]
        shift = (-self.overview.origin / self.overview.step)[::-1]
        planes = [
            ndimage.affine_transform(picture[..., each], zoom, shift, order=1, mode="nearest") for each in range(3)
        ]
        return np.dstack(planes), 1 / step
