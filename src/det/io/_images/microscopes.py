"""The files of Zeiss's, Nikon's and Leica's microscopes, through the libraries on which bioio's readers rest.

bioio's own arrays have a whole plane in each chunk, which for a scanned slide is more than the memory holds.
"""

import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .description import Calibration, ImageDescription
from .errors import needing, unsupported
from .on_demand import CHUNK_SIDE, Window, check_room_to_decode, on_demand
from .scenes import Scene, SceneKey, choose_scene
from .units import in_microns

_CZI_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4", "Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}


def read_czi(path: Path, scene: SceneKey, files: ExitStack) -> ImageDescription:
    """One scene, with its tiles stitched, counted from its own corner."""
    with needing("czi", path):
        from pylibCZIrw import czi
    file = files.enter_context(czi.open_czi(str(path.resolve())))
    metadata = ElementTree.fromstring(file.raw_metadata)
    dimensions = "Metadata/Information/Image/Dimensions"
    names = {each.get("Index"): each.get("Name", "") for each in metadata.findall(f"{dimensions}/S/Scenes/Scene")}
    boxes = sorted(file.scenes_bounding_rectangle_no_pyramid.items()) or [
        (None, file.total_bounding_rectangle_no_pyramid)
    ]
    scenes = [Scene(names.get(str(index), ""), (box.h, box.w)) for index, box in boxes]
    index, box = boxes[choose_scene(path, scenes, scene)]
    sizes = {axis: stop - start for axis, (start, stop) in file.total_bounding_box.items()}
    if others := [axis for axis, length in sizes.items() if axis not in "TCZYX" and length > 1]:
        raise unsupported(path, f"the axis {others[0]}")
    pixel_type, *more = set(file.pixel_types.values())
    if more or pixel_type not in _CZI_TYPES:
        raise unsupported(path, f"channels of the types {list(file.pixel_types.values())}")
    is_color = pixel_type.startswith("Bgr")
    glass = (float(is_color),) * 3

    def plane(zoom: int, place: tuple[int, ...], window: Window) -> np.ndarray:
        rows, columns, samples = window
        # libCZI rounds the result's size down in single precision, so it is asked for a pixel more.
        height, width = (side.stop - side.start for side in (rows, columns))
        region = (box.x + columns.start * zoom, box.y + rows.start * zoom, (width + 1) * zoom, (height + 1) * zoom)
        pixels = file.read(region, dict(zip("TCZ", place, strict=True)), index, 1 / zoom, background_pixel=glass)
        return pixels[:height, :width, ::-1][..., samples]

    def level(zoom: int) -> Any:
        shape = (*(sizes[axis] for axis in "TCZ"), box.h // zoom, box.w // zoom, 3 if is_color else 1)
        return on_demand(path, "TCZYXS", shape, _CZI_TYPES[pixel_type], partial(_by_plane, partial(plane, zoom), 3))

    lengths = [in_microns(metadata.findtext(f"Metadata/Scaling/Items/Distance[@Id='{k}']/Value"), "m") for k in "XYZ"]
    channels = metadata.findall(f"{dimensions}/Channels/Channel")[: sizes["C"]]
    drawn = metadata.findall("Metadata/DisplaySetting/Channels/Channel")[: sizes["C"]]
    return ImageDescription(
        [level(zoom) for zoom in _czi_zooms(file) if zoom == 1 or zoom <= min(box.h, box.w)],
        "TCZYXS",
        is_color=is_color,
        has_labels=False,
        channels=[each.get("Name", "") for each in channels],
        channel_colors=None if is_color else _czi_colors(drawn),
        calibration=Calibration.from_lengths(*lengths),
    )


def _czi_colors(channels: list[ElementTree.Element]) -> list[bytes]:
    """As ZEN draws them. Each is #RRGGBB or #AARRGGBB."""
    found = (re.fullmatch(r"#(?:[\dA-F]{2})?([\dA-F]{6})", each.findtext("Color", ""), re.I) for each in channels)
    return [bytes.fromhex(each[1]) for each in found if each]


def _czi_zooms(file: Any) -> list[int]:
    """By how much each stored level of the pyramid is smaller. For any other, libCZI would only drop pixels."""
    zooms = {1}

    def note(_: int, block: Any) -> bool:
        if block.physicalSize.w >= 64:  # a sliver's size is rounded too much to tell
            zooms.add(max(round(block.logicalRect.w / block.physicalSize.w), 1))
        return True

    file.enumerate_subblocks(note)
    return sorted(zooms)


def read_nd2(path: Path, scene: SceneKey, files: ExitStack) -> ImageDescription:
    """Each position of the stage is a scene."""
    with needing("nd2", path):
        import nd2
    file = files.enter_context(nd2.ND2File(path))
    if file.is_rgb:
        raise unsupported(path, "a colour camera's pixels")
    rows = file.attributes.heightPx
    columns = file.attributes.widthPx or 0
    points = [point for loop in file.experiment if loop.type == "XYPosLoop" for point in loop.parameters.points]
    scenes = [Scene(point.name or "", (rows, columns)) for point in points] or [Scene("", (rows, columns))]
    position = choose_scene(path, scenes, scene)
    loops = {axis: length for axis, length in file.sizes.items() if axis not in "PCYX"}
    frames = {
        tuple(place[axis] for axis in loops): number
        for number, place in enumerate(file.loop_indices)
        if place.get("P", 0) == position
    }
    frame_shape = (file.sizes.get("C", 1), rows, columns)

    def frame(place: tuple[int, ...], window: Window) -> np.ndarray:
        # The frame is mapped from the file. A map for each read lets its pages go again.
        with nd2.ND2File(path) as own:
            return np.array(own.read_frame(frames[place]).reshape(frame_shape)[window])

    chunk = (CHUNK_SIDE, CHUNK_SIDE)
    if file.attributes.compressionType == "lossless":
        chunk = (rows, columns)
        check_room_to_decode(path, prod(frame_shape) * file.dtype.itemsize)
    axes = f"{''.join(loops)}SYX"
    pixels = on_demand(
        path, axes, (*loops.values(), *frame_shape), file.dtype, partial(_by_plane, frame, len(loops)), chunk
    )
    channels = file.metadata.channels or []
    lengths = zip(channels[0].volume.axesCalibration, channels[0].volume.axesCalibrated, strict=True)
    return ImageDescription(
        [pixels],
        axes,
        is_color=False,
        has_labels=False,
        channels=[each.channel.name for each in channels],
        channel_colors=[each.channel.color[:3] for each in channels],
        calibration=Calibration.from_lengths(*(length * is_known for length, is_known in lengths)),
    )


def read_lif(path: Path, scene: SceneKey, files: ExitStack) -> ImageDescription:
    """Each image of the project is a scene."""
    with needing("lif", path):
        import liffile
    file = files.enter_context(liffile.LifFile(path))
    images = [image for image in file.images if not image.is_flim and {"Y", "X"} <= set(image.sizes)]
    image = images[choose_scene(path, [Scene(each.path, (each.sizes["Y"], each.sizes["X"])) for each in images], scene)]
    if "M" in image.sizes:
        raise unsupported(path, "tiles that are not stitched", "Merge them in LAS X, and choose the merged scene.")
    if others := [axis for axis in image.sizes if axis not in tuple("TCZYX")]:
        raise unsupported(path, "a colour camera's pixels" if others[-1] == "S" else f"the axis {others[0]}")
    axes = "".join(image.sizes)
    pixels = on_demand(
        path, axes, image.shape, image.dtype, lambda window: np.array(image.asarray(out="memmap")[window])
    )
    channels = image.xml_element.findall("Data/Image/ImageDescription/Channels/ChannelDescription")
    channels.sort(key=lambda each: int(each.attrib["BytesInc"]))
    dyes = [each.findtext("ChannelProperty[Key='DyeName']/Value") or each.get("LUTName", "") for each in channels]
    steps = {axis: abs(places[1] - places[0]) for axis, places in image.coords.items() if axis in tuple("TZYX")}
    lengths = [in_microns(steps.get(axis), "m") for axis in "XYZ"]
    return ImageDescription(
        [pixels],
        axes,
        is_color=False,
        has_labels=False,
        channels=[dye.removeprefix("Leica/") for dye in dyes],
        calibration=Calibration.from_lengths(*lengths, time_step=steps.get("T")),
    )


def _by_plane(read: Callable[[tuple[int, ...], Window], np.ndarray], n_outer: int, window: Window) -> np.ndarray:
    """A window from a reader that takes one place on the first `n_outer` axes at a time."""
    outer = window[:n_outer]
    counts = [side.stop - side.start for side in outer]
    places = [tuple(side.start + k for side, k in zip(outer, each, strict=True)) for each in np.ndindex(*counts)]
    planes = np.stack([read(place, window[n_outer:]) for place in places])
    return planes.reshape(*counts, *planes.shape[1:])
