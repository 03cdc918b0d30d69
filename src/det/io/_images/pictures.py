"""PNG and JPEG, which are decoded whole.

Pillow's classes are called directly, since `Image.open` takes a slide of over 179 million pixels for an attack.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from .axes import upright
from .description import ImageDescription
from .on_demand import check_room_to_decode, check_size, on_demand
from .scenes import Scene, SceneKey, choose_scene


def read_jpeg(path: Path, scene: SceneKey, files: ExitStack) -> ImageDescription:
    """A JPEG decodes to a half, a quarter or an eighth of its size at that much less cost: those are its levels."""
    from PIL.JpegImagePlugin import JpegImageFile

    header = files.enter_context(JpegImageFile(path))
    width, height = header.size
    choose_scene(path, [Scene("", (height, width))], scene)
    mode = "L" if header.mode == "L" else "RGB"

    def decode(shrinkage: int) -> np.ndarray:
        with JpegImageFile(path) as image:
            image.draft(None, (width // shrinkage, height // shrinkage))
            return np.asarray(image if image.mode == mode else image.convert(mode))

    levels = [
        _decoded_once(path, (-(-height // each), -(-width // each), len(mode)), np.uint8, partial(decode, each))
        for each in (1, 2, 4, 8)
        if each == 1 or min(width, height) >= 64 * each
    ]
    return upright(ImageDescription(levels, "YXS", is_color=mode == "RGB", has_labels=False), _orientation(header))


def read_png(path: Path, scene: SceneKey, files: ExitStack) -> ImageDescription:
    """Indexed colours stay indices, with their palette."""
    from imagecodecs import png_decode
    from PIL.PngImagePlugin import PngImageFile

    image = files.enter_context(PngImageFile(path))
    width, height = image.size
    choose_scene(path, [Scene("", (height, width))], scene)
    check_size(path, "YX", (height, width))
    check_room_to_decode(path, height * width * (2 if image.mode.startswith("I") else len(image.getbands())))
    palette = None
    if image.mode == "P":
        pixels = np.asarray(image)
        image.apply_transparency()
        mode = image.palette.mode  # type: ignore[union-attr]
        palette = np.array(image.getpalette(mode), np.uint8).reshape(-1, len(mode))
    else:
        pixels = png_decode(path.read_bytes())  # Pillow would cut 16-bit colour to 8 bits
    pixels = np.atleast_3d(pixels)
    level = on_demand(path, "YXS", pixels.shape, pixels.dtype, pixels.__getitem__)
    return upright(ImageDescription([level], "YXS", is_color=pixels.shape[2] > 1, palette=palette), _orientation(image))


def _decoded_once(path: Path, shape: tuple[int, int, int], dtype: Any, decode: Callable[[], np.ndarray]) -> Any:
    @cache
    def pixels() -> np.ndarray:
        check_room_to_decode(path, prod(shape))
        return np.atleast_3d(decode())

    return on_demand(path, "YXS", shape, dtype, lambda window: pixels()[window], shape[:2])


def _orientation(image: Any) -> int | None:
    from PIL import ExifTags, Image

    # A PNG's own method would decode it once more, to look for tags behind the pixels.
    return Image.Image.getexif(image).get(ExifTags.Base.Orientation)
