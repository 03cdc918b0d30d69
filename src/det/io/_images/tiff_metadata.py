"""The channels and the calibration that each dialect of TIFF states for one series."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .description import AXES, Calibration, ImageDescription
from .on_demand import check_size
from .units import in_microns, in_seconds

_FINEST_PRINT = 20  # µm; a coarser resolution tag is that of a screen or of paper, which 1,200 dpi still is
_MICRONS_PER_RESOLUTION_UNIT = {2: 25_400, 3: 10_000}


def ome_images(path: Path, file: Any) -> list[ElementTree.Element]:
    """The images of its OME-XML. ome-types would refuse the slips that many writers make, and viewers pass over."""
    if not file.ome_metadata:
        return []
    images = ElementTree.fromstring(file.ome_metadata).findall("{*}Image")
    for pixels in (each for image in images for each in image.findall("{*}Pixels")):
        check_size(path, AXES, [int(pixels.get(f"Size{axis}", 1)) for axis in AXES])
    return images


def with_metadata(image: ImageDescription, series: Any, file: Any, ome: list[ElementTree.Element]) -> ImageDescription:
    """`image` with what the file says of `series`."""
    page = series.keyframe
    if series.kind == "ome":
        return _ome(image, _ome_image(series, file.series, ome))
    if series.kind == "imagej":
        return _imagej(image, series, file.imagej_metadata)
    image = replace(image, calibration=_resolution(page))
    if series.kind == "qpi":
        return _qptiff(image, series)
    if found := re.search(r"^Aperio.*\|MPP = ([\d.]+)", page.description, re.S):
        return replace(image, has_labels=False, calibration=Calibration.from_lengths(float(found[1]), None))
    return image


def _ome_image(series: Any, all_series: Any, images: list[ElementTree.Element]) -> ElementTree.Element:
    """The series have the images' order and names, and leave out those that have no pixels in the file."""
    namesakes = [each for each in all_series if _own_name(each.name) == _own_name(series.name)]
    place = next(k for k, each in enumerate(namesakes) if each is series)
    stored = [each for each in images if each.find("{*}Pixels/{*}TiffData") is not None]
    return [each for each in stored if _own_name(each.get("Name", "")) == _own_name(series.name)][place]


def _own_name(name: str) -> str:
    """A pyramid that has none, such as Xenium's, is given one by tifffile."""
    return "" if name == "Baseline" else name


def _ome(image: ImageDescription, element: ElementTree.Element) -> ImageDescription:
    (pixels,) = element.findall("{*}Pixels")
    channels = pixels.findall("{*}Channel")
    sizes = [_length(pixels, f"PhysicalSize{axis}") for axis in "XYZ"]
    plane = pixels.find("{*}Plane")
    left, top = (None if plane is None else _length(plane, f"Position{axis}") for axis in "XY")
    calibration = Calibration.from_lengths(
        *sizes,
        origin=None if left is None or top is None else (left, top),
        time_step=in_seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
    )
    # A colour is RGBA in one signed integer.
    colors = [(int(each.attrib["Color"]) % 2**32).to_bytes(4)[:3] for each in channels if "Color" in each.attrib]
    names = [each.get("Name", "") for each in channels]
    return replace(image, channels=names, channel_colors=colors, calibration=calibration)


def _length(element: ElementTree.Element, name: str) -> float | None:
    return in_microns(element.get(name), element.get(f"{name}Unit", "um"))


def _imagej(image: ImageDescription, series: Any, stated: dict[str, Any]) -> ImageDescription:
    unit = stated.get("unit", "")
    resolutions = zip(series.keyframe.resolution, (unit, stated.get("yunit", unit)), strict=True)
    x, y = (in_microns(1 / each, own) if each else None for each, own in resolutions)
    # ImageJ states which pixel lies at zero.
    origin = (-stated.get("xorigin", 0) * x, -stated.get("yorigin", 0) * y) if x and y else None
    time_step = in_seconds(stated.get("finterval"), stated.get("tunit", "sec"))
    z = in_microns(stated.get("spacing"), stated.get("zunit", unit))
    # Each plane has a label, whose first line is shown. The channels come first.
    labels = np.atleast_1d(stated.get("Labels", []))
    sizes: dict[str, int] = dict(zip(series.axes, series.shape, strict=True))
    n_channels = sizes.get("C", sizes.get("I", 1))
    is_per_channel = n_channels > 1 or len(labels) == 1
    names = [str(label).partition("\n")[0] for label in labels[: n_channels * is_per_channel]]
    # The table of a single channel is in the standard tag.
    own = np.empty(0, np.uint8) if series.keyframe.colormap is None else series.keyframe.colormap >> 8
    tables = np.reshape(stated.get("LUTs", own), (-1, 3, 256))
    return replace(
        image,
        channels=names,
        channel_colors=tables[:, :, -1].tolist(),
        calibration=Calibration.from_lengths(x, y, z, origin=origin, time_step=time_step),
    )


def _qptiff(image: ImageDescription, series: Any) -> ImageDescription:
    """`Name` is the dye or the filter, and `Biomarker`, if there is one, what it shows."""
    pages = [ElementTree.fromstring(page.aspage().description) for page in series]
    markers = [page.findtext("Biomarker", "").strip() for page in pages]
    names = [marker or page.findtext("Name", "") for marker, page in zip(markers, pages, strict=True)]
    colors = [list(map(int, text.split(","))) for page in pages if (text := page.findtext("Color"))]
    return replace(image, has_labels=False, channels=names, channel_colors=colors)


def _resolution(page: Any) -> Calibration:
    unit = _MICRONS_PER_RESOLUTION_UNIT.get(page.resolutionunit, 0)
    x, y = (float(f"{unit / each:.6g}") if each else 0 for each in page.resolution)
    return Calibration.from_lengths(x, y) if x < _FINEST_PRINT else Calibration()
