"""Find the columns of a table that hold its coordinates, by the names that instruments and programs give them."""

import logging
import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

logger = logging.getLogger("det")

_WORDS = "cent|centre|center|centroid|coord|coords|coordinate|global|image|loc|local|location|pixel|pos|position|px"
# The axis in x, x_location, global_x, CenterX_global_px, "Centroid X µm" and pxl_col_in_fullres.
_X = re.compile(rf"(?:(?<![a-z])|{_WORDS})(x|col|column)(?:(?![a-z])|{_WORDS})")
_AXES = {"x": ("x", "y", "z"), "col": ("col", "row"), "column": ("column", "row")}
# Places within a field of view or a grid, a cell's extent, and what det has added.
_NOT_ON_THE_SLIDE = re.compile(r"local|fov|array|min|max|size|aligned|^col(umn)?$")


def candidates(names: Sequence[str], n_dims: int) -> list[list[int]]:
    """The places of each set of columns whose names differ only in the axis."""
    plain = [name.strip().lower() for name in names]
    axes = napari_axes(names)
    found = [axes[::-1][:n_dims]] if len(axes) >= n_dims else []
    for place, name in enumerate(plain):
        if axis := _X.search(name):
            others = [name[: axis.start(1)] + other + name[axis.end(1) :] for other in _AXES[axis[1]][1:n_dims]]
            if len(others) == n_dims - 1 and all(other in plain for other in others):
                found += [[place, second, *map(plain.index, others[1:])] for second in _all(plain, others[0])]
    return found


def napari_axes(names: Sequence[str]) -> list[int]:
    """The places of `axis-0`, `axis-1` and so on. The last two are y and x, after any z, time or channel."""
    plain = [name.strip().lower() for name in names]
    numbered = (f"axis-{number}" for number in range(len(names)))
    return [plain.index(name) for name in takewhile(plain.__contains__, numbered)]


def likely_columns(names: Sequence[str], n_dims: int) -> list[list[int]]:
    """Those `candidates` that may be places on the slide."""
    return [each for each in candidates(names, n_dims) if not _NOT_ON_THE_SLIDE.search(names[each[0]].strip().lower())]


def needs(n_dims: int, given: Sequence[str] | None) -> str:
    """What to tell the user of a table in which the columns are not found."""
    axes = " ".join("XYZ"[:n_dims])
    missing = f"{list(given)} are not all among them" if given else "None are known names of coordinates"
    return f"{missing}. Name them with --columns {axes}; a table needs a header line for that."


def has_coordinates(names: Sequence[str], n_dims: int, given: Sequence[str] | None) -> bool:
    """Whether this may be the header."""
    return all(_named(names, each) for each in given) if given else bool(candidates(names, n_dims))


def find_columns(names: Sequence[str], n_dims: int, given: Sequence[str] | None, file: Path) -> list[int]:
    """The places of x, y and perhaps z."""
    if not has_coordinates(names, n_dims, given):
        raise ValueError(f"{file} has the columns {list(names)}. {needs(n_dims, given)}")
    if given:
        if repeated := [name for name in given if len(_named(names, name)) > 1]:
            raise ValueError(f"{file} has more than one column {repeated[0]!r}, so it is ambiguous. Rename one.")
        return [_named(names, name)[0] for name in given]
    found = candidates(names, n_dims)
    likely = likely_columns(names, n_dims)
    # Beside global_x and global_y, MERSCOPE's x and y are pixels of a field of view.
    chosen = [each for each in likely if "global" in names[each[0]].lower()] or likely
    listed = " or ".join(" ".join(repr(names[place]) for place in each) for each in chosen or found)
    if len(chosen) != 1:
        raise ValueError(
            f"The coordinates in {file} are ambiguous: they may be {listed}. Name those that are in the frame of "
            "the aligned cells with --columns."
        )
    level = logging.WARNING if len(likely) > 1 else logging.INFO
    logger.log(level, "The coordinates in %s are taken from %s. To change that, pass --columns.", file, listed)
    return chosen[0]


def _named(names: Sequence[str], wanted: str) -> list[int]:
    return _all(names, wanted) or _all([name.strip().lower() for name in names], wanted.strip().lower())


def _all(names: Sequence[str], wanted: str) -> list[int]:
    return [place for place, name in enumerate(names) if name == wanted]
