"""The one description of an image, whatever its file."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from det.core.image.pyramid import Pyramid

AXES = "TCZYX"
_SQUARE = 0.02  # scanners calibrate x and y apart
# A ramp's path through its colours is as long as that through 33 of them. A quantised photograph's is twice as long.
_MOST_DETOUR = 1.3
_SHORTEST_RAMP = 128


@dataclass(frozen=True)
class Calibration:
    """Lengths in µm and time in seconds, each `None` if the file does not state it.

    `pixel_size` and `origin`, the centre of the first pixel, are (x, y).
    """

    pixel_size: tuple[float, float] | None = None
    origin: tuple[float, float] | None = None
    z_step: float | None = None
    time_step: float | None = None

    @classmethod
    def from_lengths(
        cls,
        x: float | None,
        y: float | None,
        z: float | None = None,
        *,
        origin: tuple[float, float] | None = None,
        time_step: float | None = None,
    ) -> "Calibration":
        """From what a file states, where 0 stands for unknown."""
        x, y, z, time_step = (float(each) if each and 0 < each < np.inf else None for each in (x, y, z, time_step))
        if x is None:
            return cls(None, None, z, time_step)
        return cls((x, y or x), origin, z, time_step)


@dataclass(frozen=True, eq=False)
class ImageDescription:
    """One scene: its pixels, which are not read yet, and what they mean.

    Attributes
    ----------
    levels
        NumPy or Dask arrays, from the finest on, with the values that the file stores.
    axes
        tifffile's letter for each of their axes, or `None` if they are not named. `open_image` gives `AXES`.
    name
        What messages call the image.
    is_color
        Whether the channels are red, green and blue, or one grey, and perhaps alpha. `None` if nothing says so.
    has_labels
        Whether the values are labels. `None` if only the pixels can tell.
    channels, channel_colors
        Each channel's name, which may repeat, and the 8-bit RGB in which viewers draw it.
    palette
        The 8-bit RGB or RGBA in which viewers draw each value of the one channel.
    black
        If 0 is drawn white, the value that is drawn black.
    marks_scanned
        Whether the alpha channel is not the slide's own, but its reader's mark of what was scanned.
    """

    levels: Sequence[Any]
    axes: str | None
    name: str = "The image"
    is_color: bool | None = None
    has_labels: bool | None = None
    channels: Sequence[str] | None = None
    channel_colors: Sequence[Sequence[int]] | None = None
    palette: np.ndarray | None = None
    black: float | None = None
    marks_scanned: bool = False
    calibration: Calibration = field(default_factory=Calibration)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns at full resolution."""
        rows, columns = self.levels[0].shape[-2:]
        return int(rows), int(columns)

    @property
    def microns(self) -> float | None:
        """The width of a pixel, if the file states it."""
        return None if self.calibration.pixel_size is None else self.calibration.pixel_size[0]

    def square_microns(self) -> float | None:
        """The same, for whoever takes it for the height too."""
        if self.calibration.pixel_size is None:
            return None
        x, y = self.calibration.pixel_size
        if abs(x / y - 1) > _SQUARE:
            raise ValueError(f"{self.name} has pixels of {x:.4g} × {y:.4g} µm, which are not square. Pass pixel_size.")
        return x

    @property
    def is_indexed(self) -> bool:
        """Whether values only point into the palette. A stain's colour table is a ramp, and its values are amounts."""
        if self.palette is None:
            return False
        path = self.palette[1:-1].astype(int)  # the ends of a ramp may have colours that mark saturation
        steps = np.abs(np.diff(path, axis=0)).sum(axis=1)
        if len(np.trim_zeros(steps, "b")) < _SHORTEST_RAMP:  # the colours of a few classes are padded with black
            return True
        shortcut = np.abs(np.diff(path[np.linspace(0, len(path) - 1, 33).astype(int)], axis=0)).sum()
        return bool(steps.sum() > _MOST_DETOUR * shortcut)

    def in_colors(self) -> "ImageDescription":
        """The same image with no palette, and with 0 as black, for whoever knows of neither."""
        if self.palette is not None:
            levels = [_looked_up(level, self.palette) for level in self.levels]
            plain = {"channels": None, "channel_colors": None, "palette": None, "has_labels": None}
            return replace(self, levels=levels, is_color=True, **plain)  # type: ignore[arg-type]
        if (black := self.black) is None:
            return self
        levels = [~level if level.dtype == bool else level.dtype.type(black) - level for level in self.levels]
        return replace(self, levels=levels, black=None)

    def pyramid(self) -> Pyramid:
        """What an alignment sees: rows × columns × channels. z is projected, and each time point adds its channels."""
        n_times = len(self.levels[0])
        if n_times > 1 and (self.is_color or self.is_indexed):
            raise ValueError(
                f"{self.name} is a series of {n_times} pictures. Save one as a file of its own, or of a TIFF's plain "
                "pages pass one's number as scene= (--scene on the command line)."
            )
        shown = self.in_colors()
        if self.palette is not None and not self.is_indexed:
            shown = replace(self, levels=[_looked_up(level, _in_grey(self.palette)) for level in self.levels])
        return Pyramid([_flattened(level) for level in shown.levels], may_have_alpha=shown.is_color is not False)

    @property
    def pyramid_channels(self) -> list[str] | None:
        """The names of the channels of the `pyramid`."""
        return None if self.channels is None or self.is_indexed else list(self.channels) * len(self.levels[0])


def _in_grey(ramp: np.ndarray) -> np.ndarray:
    """A stain's colour table as one channel: its own greys, or else even steps from its dark end to its bright one."""
    if (ramp[:, :3] == ramp[:, :1]).all():
        return ramp[:, :1]
    values = np.arange(len(ramp), dtype=np.min_scalar_type(len(ramp) - 1))[:, None]
    return values[::-1] if ramp[1, :3].sum() > ramp[-2, :3].sum() else values


def _looked_up(level: Any, palette: np.ndarray) -> Any:
    def colors(block: np.ndarray) -> np.ndarray:
        return np.moveaxis(palette.take(block[:, 0], axis=0, mode="clip"), -1, 1)

    chunks = (level.chunks[0], (palette.shape[1],), *level.chunks[2:])
    return level.map_blocks(colors, chunks=chunks, meta=np.empty((0,) * 5, palette.dtype))


def _flattened(level: Any) -> Any:
    level = level[:, :, 0] if level.shape[2] == 1 else level.max(2)
    channels = level[0] if len(level) == 1 else np.concatenate(list(level))
    return channels.transpose(1, 2, 0)
