"""Align one side to another, with the function that the target calls for."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from det._adata.expression import per_slice
from det.core.warp.grid import apply_matrix
from det.io._landmarks import read_landmarks
from det.tl._align import align
from det.tl._align_image import align_image

from .frames import padded
from .side import Side


def align_sides(source: Side, target: Side, options: Mapping[str, Any]) -> None:
    """Align in place. `options` are those of `det.tl.align` and `det.tl.align_image`, without `spatial_key`."""
    options = _taken_by(align_image if target.is_image else align, options)
    if options.get("prealigned") and source.frames is not None and "pixel_size" not in options:
        matrix = source.take_units_of(target)
        if (landmarks := read_landmarks(options.get("landmarks"))) is not None:
            own, other = landmarks
            options["landmarks"] = apply_matrix(padded(matrix, own.shape[1]), own), other
    if target.is_image:
        options |= {name: per_slice(options[name], 2, name)[0] for name in ("use_rep", "layer") if name in options}
        align_image(source.data, target.data, spatial_key=source.spatial_key, **options)
    else:
        align(source.data, target.data, spatial_key=(source.spatial_key, target.spatial_key), **options)


def _taken_by(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that differ from their defaults. One that `function` would ignore is refused."""
    taken = inspect.signature(function).parameters
    known = {**inspect.signature(align).parameters, **inspect.signature(align_image).parameters, **taken}
    chosen = {
        name: value
        for name, value in options.items()
        if type(value) is not type(known[name].default) or value != known[name].default
    }
    if unknown := [name for name in chosen if name not in taken]:
        kind = "an image" if function is align_image else "a table of cells"
        raise ValueError(f"The target is {kind}, to which {unknown[0]} does not apply. Leave it out.")
    return chosen
