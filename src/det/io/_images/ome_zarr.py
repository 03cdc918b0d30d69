"""OME-Zarr: one image, the series that bioformats2raw writes, or the fields of a plate.

The reader of ome-zarr knows only a group's first image, and drops the transformation that all its levels share.
"""

from contextlib import ExitStack
from itertools import count, takewhile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from det.io._paths import ome_attributes

from .description import AXES, Calibration, ImageDescription
from .errors import unsupported
from .on_demand import CHUNK_SIDE, on_demand
from .scenes import Scene, SceneKey, choose_scene
from .units import in_microns, in_seconds

RGBA = ("red", "green", "blue", "alpha")
_LETTERS = {"time": "T", "channel": "C"}
_MOST_PALETTE_ENTRIES = 2**16


def read_ome_zarr(path: Path, scene: SceneKey, files: ExitStack) -> ImageDescription:
    """Of versions 0.1 to 0.5."""
    import zarr

    images = _images(path, "")
    if any("coordinateSystems" in multiscale for _, _, multiscale in images):
        raise unsupported(path, "the coordinate systems of OME-Zarr 0.6", "Save it as OME-Zarr 0.4 or 0.5.")

    def array(group: Path, dataset: dict[str, Any]) -> Any:
        return zarr.open_array(group / dataset["path"], mode="r")

    scenes = [Scene(name, array(group, each["datasets"][0]).shape[-2:]) for name, group, each in images]
    _, group, multiscale = images[choose_scene(path, scenes, scene)]
    axes = [{"name": each} if isinstance(each, str) else each for each in multiscale.get("axes", AXES)]
    letters = "".join(_LETTERS.get(axis.get("type", ""), axis["name"].upper()) for axis in axes)
    if len(letters) != len(axes) or not {"Y", "X"} <= set(letters):
        raise unsupported(path, f"the axes {[axis['name'] for axis in axes]}", "Name them t, c, z, y and x.")
    levels = [_level(path, letters, array(group, dataset)) for dataset in multiscale["datasets"]]
    # Some pyramids of volumes have fewer planes too.
    planes = [[length for axis, length in zip(letters, each.shape, strict=True) if axis not in "YX"] for each in levels]
    levels = [level for level, own in zip(levels, planes, strict=True) if own == planes[0]]

    attributes = ome_attributes(group)
    channels = attributes.get("omero", {}).get("channels", [])
    names = [str(each.get("label", "")) for each in channels]
    n_channels = levels[0].shape[letters.index("C")] if "C" in letters else 1
    is_color = _is_color(names, n_channels, levels[0].dtype)
    return ImageDescription(
        levels,
        letters,
        is_color=is_color,
        has_labels=True if "image-label" in attributes else None,
        channels=None if is_color else names,
        channel_colors=[bytes.fromhex(each["color"].lstrip("#"))[:3] for each in channels if each.get("color")],
        palette=_palette(attributes.get("image-label", {}).get("colors", [])),
        calibration=_calibration(multiscale, dict(zip(letters, axes, strict=True))),
    )


def _images(group: Path, name: str) -> list[tuple[str, Path, dict[str, Any]]]:
    """Each one's name, group and entry of `multiscales`."""
    attributes = ome_attributes(group)
    if "multiscales" in attributes:
        return [(name or each.get("name") or "", group, each) for each in attributes["multiscales"]]
    if "plate" in attributes or "well" in attributes:
        parts = attributes["plate"]["wells"] if "plate" in attributes else attributes["well"]["images"]
        return [each for part in parts for each in _images(group / part["path"], f"{name}/{part['path']}".lstrip("/"))]
    numbered = takewhile(lambda each: (group / each).is_dir(), map(str, count()))
    series = ome_attributes(group / "OME").get("series") or list(numbered)
    names = []
    if (xml := group / "OME" / "METADATA.ome.xml").is_file():
        names = [image.get("Name", "") for image in ElementTree.parse(xml).findall("{*}Image")]
    names = names if len(names) == len(series) else [""] * len(series)
    return [each for part, own in zip(series, names, strict=True) for each in _images(group / part, own)]


def _level(path: Path, letters: str, array: Any) -> Any:
    rows, columns = (array.chunks[letters.index(axis)] for axis in "YX")
    chunk = (rows * max(1, CHUNK_SIDE // rows), columns * max(1, CHUNK_SIDE // columns))
    return on_demand(path, letters, array.shape, array.dtype.newbyteorder("="), array.__getitem__, chunk)


def _is_color(names: list[str], n_channels: int, dtype: np.dtype) -> bool | None:
    """The format has no word for colours. Writers name them, or leave three channels of 8 bits without names."""
    if not any(names):
        return True if n_channels == 3 and dtype == np.uint8 else None
    lower = tuple(name.lower() for name in names)
    return n_channels >= 3 and lower in (RGBA[:n_channels], tuple("rgba"[:n_channels]))


def _palette(colors: list[dict[str, Any]]) -> np.ndarray | None:
    by_value = {int(each["label-value"]): each["rgba"] for each in colors if "rgba" in each}
    if not by_value or not 0 <= min(by_value) <= max(by_value) < _MOST_PALETTE_ENTRIES:
        return None
    palette = np.zeros((max(by_value) + 1, 4), np.uint8)
    palette[list(by_value)] = list(by_value.values())
    return palette


def _calibration(multiscale: dict[str, Any], axes: dict[str, dict[str, Any]]) -> Calibration:
    """Lengths with no unit are taken as µm, unless they only say that a pixel is 1 wide and starts at 0."""
    scale = np.ones(len(axes))
    shift = np.zeros(len(axes))
    own = multiscale["datasets"][0].get("coordinateTransformations", [])
    # SpatialData lists here its ways into several coordinate systems, each with an output.
    shared = [each for each in multiscale.get("coordinateTransformations", []) if "output" not in each]
    for step in (*own, *shared):
        scale = scale * step.get("scale", 1)
        shift = shift * step.get("scale", 1) + step.get("translation", 0)
    steps = dict(zip(axes, scale, strict=True))
    starts = dict(zip(axes, shift, strict=True))
    is_stated = any(steps[axis] != 1 or starts[axis] for axis in "YX")
    units = {letter: axis.get("unit") or ("um" if is_stated else "") for letter, axis in axes.items()}
    x, y, z = (in_microns(steps.get(axis), units.get(axis, "")) for axis in "XYZ")
    left, top = (in_microns(starts[axis], units[axis]) or 0.0 for axis in "XY")
    time_step = in_seconds(steps.get("T"), units.get("T", ""))
    return Calibration.from_lengths(x, y, z, origin=(left, top), time_step=time_step)
