"""An atlas: a volume of region ids, and what is known of each region."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from det.core.runtime.checks import check_count

_DIRECTIONS = ("lr", "ap", "si")


class Atlas:
    """A volume of region ids, into which :func:`det.tl.align_atlas` places sections.

    Parameters
    ----------
    labels
        A 3-D array of whole numbers, in which 0 is outside the organ. It is not copied.
    voxel_size
        One size, or one for each axis, usually in µm. The voxel `[i, j, k]` is centred at `(i, j, k) * voxel_size`.
    names
        Each region's name: a Series or a dict, indexed by id. A region with none is named by its id.
    colors
        Each region's red, green and blue, from 0 to 255: a DataFrame or a dict, indexed by id.
    parents
        The id of the region that each is a part of: a Series or a dict, indexed by id. The root has none.
    template
        An image of the organ, with the shape of `labels`.
    axes
        The side at which each axis starts, in BrainGlobe's letters: `"asr"` starts anterior, superior and right.
        By default the axis of symmetry runs from left to right, and the longer of the others is anterior-posterior.

    Attributes
    ----------
    labels, template, axes
        As they were given.
    voxel_size
        Three sizes.
    names, colors, parents
        Dicts by id, which are empty if they were not given.

    Examples
    --------
    >>> import det
    >>> import numpy as np
    >>> labels = np.zeros((4, 4, 4), int)
    >>> labels[1:3, 1:3, 1:3] = 7
    >>> atlas = det.Atlas(labels, voxel_size=25, names={7: "Thalamus"})
    >>> atlas.names_at([[50, 25, 30], [0, 0, 0]]).tolist()
    ['Thalamus', None]
    """

    def __init__(
        self,
        labels: Any,
        *,
        voxel_size: Any = 1.0,
        names: Any = None,
        colors: Any = None,
        parents: Any = None,
        template: Any = None,
        axes: str | None = None,
    ) -> None:
        self.labels = _checked_labels(labels)
        self.voxel_size = _checked_voxel_size(voxel_size)
        self.names = {region: str(name) for region, name in _by_id("names", names).items()}
        self.colors = _checked_colors(_by_id("colors", colors))
        self.parents = _checked_parents(_by_id("parents", parents))
        self.template = None if template is None else _checked_template(template, self.labels.shape)
        self.axes = _checked_axes(axes)
        self._check_extent()

    def __repr__(self) -> str:
        shape, size = (" × ".join(f"{each:g}" for each in values) for values in (self.labels.shape, self.voxel_size))
        return f"Atlas of {len(self.ids)} regions in {shape} voxels of {size}"

    @cached_property
    def ids(self) -> np.ndarray:
        """The ids that occur in `labels`, in order, without 0."""
        # Only the voxels at which a run of one id starts are sorted.
        found = [np.unique(flat[np.r_[True, flat[1:] != flat[:-1]]]) for flat in map(np.ravel, self._sheets)]
        return np.setdiff1d(np.concatenate(found), [0]).astype(np.int64)

    def ids_at(self, points: Any) -> np.ndarray:
        """The id of the region at each point, a row of three coordinates; 0 outside the organ."""
        points = np.asarray(points, float)
        if points.shape[-1:] != (3,):
            raise ValueError(f"The points have shape {points.shape}. Pass three columns, as in obsm['spatial_atlas'].")
        voxels = np.rint(points / self.voxel_size)
        inside = ((voxels >= 0) & (voxels < self.labels.shape)).all(-1)
        ids = np.zeros(inside.shape, np.int64)
        ids[inside] = self.labels[tuple(voxels[inside].astype(np.intp).T)]
        return ids

    def names_at(self, points: Any, *, region_level: int | None = None) -> np.ndarray:
        """The name of the region at each point, or `None` outside the organ; `region_level` is as in `align_atlas`."""
        names = [self.names.get(region, str(region)) for region in regions_on_level(self, region_level)]
        ids = self.ids_at(points)
        return np.array([*names, None], object)[np.where(ids != 0, np.searchsorted(self.ids, ids), -1)]

    def lineage(self, region: int) -> list[int]:
        """The ids from the root of the hierarchy down to this region. The root is at level 0."""
        path = [int(region)]
        while path[-1] in self.parents:
            path.append(self.parents[path[-1]])
        return path[::-1]

    @cached_property
    def bounds(self) -> np.ndarray:
        """The first and the last voxel of tissue along each axis: 2 × 3."""
        seen_along_first = np.asarray(self.labels.any(0))
        filled = self.labels.any((1, 2)), seen_along_first.any(1), seen_along_first.any(0)
        return np.array([np.flatnonzero(each)[[0, -1]] if each.any() else [0, -1] for each in filled]).T

    @property
    def _sheets(self) -> np.ndarray:
        return self.labels.T if self.labels.flags.f_contiguous else self.labels

    def _check_extent(self) -> None:
        extent = self.bounds[1] - self.bounds[0] + 1
        if not extent.all():
            raise ValueError(
                "The atlas is empty: every voxel of labels is 0, which is outside. Give each region an id."
            )
        if extent.min() == 1:
            raise ValueError(
                f"The atlas is flat: its regions are one voxel thick along axis {extent.argmin()}. "
                "Pass a volume, or align two flat slices with det.tl.align."
            )


def regions_on_level(atlas: Atlas, level: int | None) -> list[int]:
    """For each of the atlas's ids, its region at `level`. One that is not divided that far stands for itself."""
    check_count("region_level", level, at_least=0, optional=True)
    if level is not None and not atlas.parents:
        raise ValueError(
            f"region_level={level} needs a hierarchy, and this atlas has none. Pass parents to det.Atlas, or use "
            "a BrainGlobe atlas."
        )
    return [atlas.lineage(region)[: None if level is None else level + 1][-1] for region in atlas.ids.tolist()]


def _checked_labels(labels: Any) -> np.ndarray:
    labels = np.asarray(labels)
    if labels.ndim != 3:
        cause = "The atlas is flat: labels" if labels.ndim == 2 else "labels"
        raise ValueError(f"{cause} has shape {labels.shape}. Pass a 3-D array with a region id in each voxel.")
    if labels.dtype.kind in "iu":
        return labels
    # NIfTI readers give floats.
    if labels.dtype.kind in "bf" and all((np.isfinite(each) & (each == np.trunc(each + 0.0))).all() for each in labels):
        return labels.astype(np.int32 if np.abs(labels).max(initial=0) < 2**31 else np.int64)
    raise ValueError(
        f"labels holds values ({labels.dtype}) that are not whole numbers. Pass the region ids, with 0 outside the "
        "organ; an image of the organ goes in template."
    )


def _checked_voxel_size(voxel_size: Any) -> np.ndarray:
    sizes = np.asarray(voxel_size)
    if sizes.dtype.kind not in "iuf" or sizes.shape not in ((), (3,)) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError(f"voxel_size={voxel_size!r} is out of range. Pass a number above 0, or one for each axis.")
    return np.full(3, sizes, float)


def _by_id(option: str, table: Any) -> dict[int, Any]:
    """From a dict, a Series or a DataFrame, without the entries that are missing."""
    if table is None:
        return {}
    if isinstance(table, Mapping):
        entries = list(table.items())
    elif hasattr(table, "to_numpy") and (option == "colors" or table.shape[1:] in ((), (1,))):
        values = table.astype(object).where(table.notna(), None).to_numpy()
        entries = list(zip(table.index, values[:, 0] if values.shape[1:] == (1,) else values, strict=True))
    else:
        raise TypeError(f"{option} is a {type(table).__name__}. Pass a dict or a pandas Series, indexed by region id.")
    found: dict[int, Any] = {}
    for key, value in entries:
        region = _as_id(key, f"The index of {option}")
        if region in found:
            raise ValueError(f"{option} has two entries for the id {region}. Index it by region id, with one for each.")
        if not all(each is None or each != each for each in np.ravel(value)):
            found[region] = value
    return found


def _as_id(value: Any, where: str) -> int:
    """Ids are strings as keys of JSON, and floats in a column that has a gap."""
    try:
        if isinstance(value, Integral) or float(value).is_integer():
            return int(float(value))
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{where} has {value!r}, which is no region id. Use the whole numbers that labels holds.")


def _checked_colors(colors: dict[int, Any]) -> dict[int, tuple[float, ...]]:
    for region, color in colors.items():
        if np.shape(color) != (3,) or not all(isinstance(each, Real) and 0 <= float(each) <= 255 for each in color):
            raise ValueError(f"colors has {color!r} for the id {region}. Pass red, green and blue, from 0 to 255.")
    return {region: tuple(map(float, color)) for region, color in colors.items()}


def _checked_parents(given: dict[int, Any]) -> dict[int, int]:
    parents = {region: _as_id(parent, "parents") for region, parent in given.items()}
    # Tables mark the root with 0, -1 or its own id.
    parents = {region: parent for region, parent in parents.items() if parent > 0 and parent != region}
    for start in parents:
        seen = {start}
        region = start
        while region in parents:
            region = parents[region]
            if region in seen:
                raise ValueError(f"parents makes the region {region} a part of itself. Give the root no parent.")
            seen.add(region)
    return parents


def _checked_template(template: Any, shape: tuple[int, ...]) -> np.ndarray:
    template = np.asarray(template)
    if template.shape != shape:
        raise ValueError(f"template has shape {template.shape}, and labels {shape}. Pass both on one grid of voxels.")
    if template.dtype.kind not in "biuf" or not all(np.isfinite(sheet).all() for sheet in template):
        raise ValueError("template has values that are not finite numbers. Fill them in, as with np.nan_to_num.")
    return template


def _checked_axes(axes: Any) -> str | None:
    if axes is None:
        return None
    if not isinstance(axes, str) or len(axes) != 3 or not all(set(pair) & set(axes) for pair in _DIRECTIONS):
        raise ValueError(
            f"axes={axes!r} is not an option. Pass the side at which each axis starts, in lower case: one of l and r, "
            "one of a and p, and one of s and i, as in 'asr'."
        )
    return axes
