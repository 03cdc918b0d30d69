"""Images that are in memory already: arrays, Dask arrays, xarrays, and those of SpatialData and Pillow."""

import math
from collections.abc import Mapping
from typing import Any

from det.core.warp.image import as_image

from .description import ImageDescription

_LETTERS = {"x": "X", "y": "Y", "z": "Z", "t": "T", "c": "C", "channel": "C", "channels": "C"}


def describe_array(image: Any) -> ImageDescription:
    """With the axes and the channels that it names."""
    if hasattr(image, "obs") or isinstance(getattr(image, "images", None), Mapping) or image is None:
        raise TypeError(
            f"image is of type {type(image).__name__}. Pass the pixels: a path, an array, or one element of "
            "sdata.images. Visium's are in adata.uns['spatial'][library]['images']."
        )
    if getattr(image, "mode", None) in ("P", "PA", "CMYK", "YCbCr"):  # Pillow's, whose numbers are not red, green, blue
        image = image.convert("RGBA")
    is_multiscale = hasattr(image, "children")
    scales = [next(iter(node.data_vars.values())) for node in image.children.values()] if is_multiscale else [image]
    scales.sort(key=lambda scale: -math.prod(getattr(scale, "shape", ())))
    axes = "".join(_LETTERS.get(str(dim).lower(), "Q") for dim in getattr(scales[0], "dims", ()))
    channels = [str(each) for each in scales[0].coords["c"].values] if "c" in getattr(scales[0], "coords", ()) else None
    levels = [as_image(scale) for scale in scales]
    if levels[0].dtype.kind == "c":
        raise TypeError("image holds complex numbers. Pass an array of pixels, as an image reader gives.")
    return ImageDescription(levels, axes if {"X", "Y"} <= set(axes) else None, channels=channels)
