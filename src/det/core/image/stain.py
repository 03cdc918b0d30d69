"""From the light that a camera recorded to the amount of stain, for brightfield and fluorescence alike."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

Background = Literal["auto", "bright", "dark"]


@dataclass(frozen=True, eq=False)
class Light:
    """How one image shows its stain.

    Attributes
    ----------
    is_brightfield
        Whether stain takes light away, as H&E does, or gives it, as DAPI does.
    empty
        Each channel's value where there is no tissue.
    full
        Each channel's value at its most stained: black, or the brightest fluorescence.
    opaque
        The value of the alpha channel, the last, where it hides nothing. `None` without one.
    """

    is_brightfield: bool
    empty: np.ndarray
    full: np.ndarray
    opaque: float | None

    @classmethod
    def from_pixels(cls, pixels: np.ndarray, background: Background, name: str, *, may_have_alpha: bool) -> "Light":
        """Measure it on an overview of the whole image, which messages call `name`."""
        stride = 1 + int(np.sqrt(pixels.size / 1e6))
        sample = pixels[::stride, ::stride]
        opaque = _opaque(sample) if may_have_alpha else None
        values = sample[_shown(sample, opaque)][:, : pixels.shape[2] - (opaque is not None)]
        if not len(values) or not np.ptp(values, axis=0).any():
            raise ValueError(
                f"{name} is blank: {'all its pixels have one value' if len(values) else 'it is all transparent or NaN'}"
                ". Check that it is the right file, plane and channel."
            )
        brightness = values.mean(1)
        if background == "bright" or (background == "auto" and values.shape[1] in (1, 3) and _is_lit(brightness)):
            # The glass is the commonest colour among the brighter pixels.
            floor = np.minimum(values.min(), 0)
            lit = values[brightness >= (np.percentile(brightness, 99) + floor) / 2]
            lit = lit[lit.mean(1) >= np.median(lit.mean(1))]
            return cls(True, np.median(lit, axis=0), np.full(values.shape[1], floor), opaque)
        empty, full = np.percentile(values, [5, 99.8], axis=0)
        return cls(False, empty, np.where(full > empty, full, values.max(0)), opaque)

    def stain(self, pixels: np.ndarray) -> np.ndarray:
        """Each channel's optical density or log intensity: 0 for none, and where the image shows nothing."""
        span = np.where(self.full == self.empty, np.inf, self.full - self.empty).astype(np.float32)
        share = (pixels[..., : len(span)] - self.empty.astype(np.float32)) / span
        share[~_shown(pixels, self.opaque)] = 0
        if self.is_brightfield:
            return -np.log1p(-np.clip(share, -1, 0.98))
        return np.log1p(10 * np.clip(share, 0, 2)) / 2

    def picture(self, pixels: np.ndarray) -> np.ndarray:
        """The image in 8-bit RGB, to look at. Channels of fluorescence are mixed, each in a colour of its own."""
        values = np.where(
            _shown(pixels, self.opaque)[..., None], pixels[..., : len(self.empty)], self.empty.astype("f")
        )
        if self.is_brightfield:
            top = values.max()
            white = next((each for each in (1, 255, 65535) if each / 4 < top <= each and not self.full.any()), top)
            colors = (values - self.full[0]) / (white - self.full[0])
        else:
            colors = values / np.where(self.full > 0, self.full, 1).astype(np.float32)
        if colors.shape[2] not in (1, 3):
            palette = np.array([[0.2, 0.3, 1], [0, 1, 0], [1, 0, 0], [1, 0, 1], [1, 1, 0], [0, 1, 1]], np.float32)
            mixture = np.resize(palette, (colors.shape[2], 3))
            colors = colors @ (mixture / np.sqrt(np.maximum(mixture.sum(0), 1)))
        return np.ascontiguousarray(np.broadcast_to(255 * colors.clip(0, 1) + 0.5, (*colors.shape[:2], 3)), np.uint8)


def contrast(amount: np.ndarray, sigma: float) -> np.ndarray:
    """The square of the detail that is finer than `sigma` pixels."""
    return np.square(amount - ndimage.gaussian_filter(amount, sigma, truncate=3))


def _opaque(pixels: np.ndarray) -> float | None:
    """A second or fourth channel is alpha if it is all or nothing, which no stain is."""
    if pixels.shape[2] not in (2, 4):
        return None
    last = np.nan_to_num(pixels[..., -1])
    top = float(last.max())
    n_full = int((last >= 0.999 * top).sum())
    n_clear = int((last == 0).sum())
    return top if top > 0 and n_full > 4 * (last.size - n_full - n_clear) else None


def _shown(pixels: np.ndarray, opaque: float | None) -> np.ndarray:
    finite = np.isfinite(pixels @ np.ones(pixels.shape[2], np.float32))
    return finite if opaque is None else finite & (pixels[..., -1] > 0.9 * opaque)


def _is_lit(brightness: np.ndarray) -> bool:
    """Glass piles pixels up at the bright end, even within a black border. Fluorescence thins out toward it."""
    low, high = np.percentile(brightness, [0.2, 99.8])
    band = (high - low) / 4
    return bool((brightness <= low + band).sum() < 3 * (brightness >= high - band).sum())
