"""Scanners' own formats, through OpenSlide."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from .description import Calibration, ImageDescription
from .errors import CONVERT, ImageError, needing
from .on_demand import Window, on_demand
from .scenes import Scene, SceneKey, choose_scene


def read_slide(path: Path, scene: SceneKey, files: ExitStack) -> ImageDescription:
    """Only the part within the slide's bounds, from whose corner QuPath counts pixels."""
    with needing("slides", path):
        import openslide
    try:
        slide = files.enter_context(openslide.OpenSlide(path))
    except openslide.OpenSlideError as error:
        raise ImageError(
            f"OpenSlide does not open {str(path)!r} ({error}). It reads no fluorescence, and needs all of a slide's "
            f"files. If another viewer opens this one: {CONVERT}"
        ) from error
    stated = slide.properties
    corner = np.array([int(stated.get(f"openslide.bounds-{axis}", 0)) for axis in "xy"])
    width = int(stated.get("openslide.bounds-width", slide.dimensions[0]))
    height = int(stated.get("openslide.bounds-height", slide.dimensions[1]))
    choose_scene(path, [Scene("", (height, width))], scene)
    glass = list(bytes.fromhex(stated.get("openslide.background-color", "ffffff")))

    def region(number: int, window: Window) -> np.ndarray:
        rows, columns, samples = window
        start = corner + np.array([columns.start, rows.start]) * slide.level_downsamples[number]
        size = (columns.stop - columns.start, rows.stop - rows.start)
        pixels = np.array(slide.read_region((round(start[0]), round(start[1])), number, size))
        pixels[pixels[..., 3] == 0, :3] = glass
        return pixels[..., samples]

    shapes = [(max(round(height / each), 1), max(round(width / each), 1), 4) for each in slide.level_downsamples]
    levels = [on_demand(path, "YXS", shape, np.uint8, partial(region, number)) for number, shape in enumerate(shapes)]
    calibration = Calibration.from_lengths(*(float(stated.get(f"openslide.mpp-{axis}", 0)) for axis in "xy"))
    return ImageDescription(levels, "YXS", is_color=True, has_labels=False, marks_scanned=True, calibration=calibration)
