"""Smooth a stain before it shrinks, so that detail too fine for the result does not come back as a false pattern."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

_LEAST_SIGMA = 0.25  # pixels; a narrower Gaussian gives a neighbour no weight to speak of
_TRUNCATE = 3


@dataclass(frozen=True)
class Antialias:
    """For each axis, the means of `blocks` pixels and then a Gaussian of `sigmas` blocks.

    The blocks keep the cost the same for any shrinkage.
    """

    blocks: tuple[int, ...]
    sigmas: tuple[float, ...]

    @classmethod
    def from_shrinkage(cls, shrinkage: np.ndarray) -> "Antialias":
        """From how many of the image's pixels lie along one of the result's, on each of the image's axes."""
        blocks = np.maximum(shrinkage // 2, 1)
        # A pixel is taken to blur by half its width, before and after.
        sigmas = np.sqrt(np.maximum((shrinkage / blocks) ** 2 - 1, 0)) / 2
        return cls(tuple(map(int, blocks)), tuple(np.where(sigmas < _LEAST_SIGMA, 0, sigmas).tolist()))

    def reach(self, of_interpolation: int) -> np.ndarray:
        """The image's pixels on each side of a place that its value rests on."""
        return np.array(self.blocks) * (of_interpolation + self._radii)

    def places(self, places: np.ndarray) -> np.ndarray:
        """D × n indices into the pixels as indices into the `smoothed` ones."""
        blocks = np.array(self.blocks)[:, None]
        return (places - (blocks - 1) / 2) / blocks if any(self.sigmas) else places

    def smoothed(self, pixels: np.ndarray) -> np.ndarray:
        """One channel, from the start of a block on."""
        if not any(self.sigmas):
            return pixels
        dtype = np.result_type(pixels.dtype, np.float32)
        for axis, block in enumerate(self.blocks):
            if block > 1:
                starts = np.arange(0, pixels.shape[axis], block)
                counts = np.diff(starts, append=pixels.shape[axis]).reshape(-1, *[1] * (pixels.ndim - axis - 1))
                pixels = np.add.reduceat(pixels, starts, axis, dtype) / counts
        # Continued with its own slope, a gradient stays in place up to the image's edge.
        radii = self._radii.tolist()
        padded = np.pad(
            pixels.astype(dtype, copy=False), [(radius, radius) for radius in radii], "reflect", reflect_type="odd"
        )
        inner = tuple(slice(radius, radius + length) for radius, length in zip(radii, pixels.shape, strict=True))
        return gaussian_filter(padded, self.sigmas, radius=radii)[inner]

    @property
    def _radii(self) -> np.ndarray:
        return np.ceil(_TRUNCATE * np.array(self.sigmas)).astype(int)
