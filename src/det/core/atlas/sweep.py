"""Starts for a section with features of its own: many cuts of the volume, laid side by side and swept as one slice."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_fill_holes, distance_transform_edt

from det.core.geometry.tissue import Tissue
from det.core.runtime.parallel import parallel_map
from det.core.similarity.detail import Detail
from det.core.similarity.detail_match import DetailMatch

from .information import section_detail
from .limits import Limits
from .organ import Organ
from .plane import Plane, axes_across

_MARGIN = 5  # pixels around each cut
_N_DIRECTIONS = 45  # in a volume with no standard axes: about 20° apart
_N_SWEPT = 300
_LEAST_ROOM = 0.75  # of the section's area and of its half-width, must a cut have for it


@dataclass(frozen=True, eq=False)
class Cuts:
    """Parallel cuts across each of some directions."""

    sheet: Detail  # all of them, one below the other, in units of pixels
    pitch: float
    axes: np.ndarray  # for each row of the sheet: the directions of the sheet's axes in the volume,
    origins: np.ndarray  # where the sheet's origin would lie in the volume,
    areas: np.ndarray  # and the area of the cut's tissue
    clearance: np.ndarray  # of each pixel, from the edge of its cut
    mirrors: bool  # whether the mirror image of a cut is another one

    @classmethod
    def from_organ(cls, organ: Organ, limits: Limits, pitch: float, normal: np.ndarray | None = None) -> "Cuts | None":
        """In all directions that `limits` allow, or across one `normal`. `None` if no cut meets the organ."""
        anatomy = organ.anatomy
        grid = organ.grid.for_pitch(pitch)
        halved = anatomy if anatomy is not None and anatomy.is_symmetric and normal is None else None
        jobs = []
        for direction in _directions(organ, limits) if normal is None else [normal]:
            axes = axes_across(direction)
            along = organ.grid.tissue @ np.column_stack([axes, direction])
            low = along.min(0)
            high = along.max(0)
            middle = axes @ (low + high)[:2] / 2
            offsets = _offsets(low[2], high[2], 1.15 * pitch, middle, direction, limits)
            is_sagittal = halved is not None and bool(direction[halved.lateral])
            if halved is not None and is_sagittal and limits.depth_range is None:
                offsets = offsets[offsets <= halved.midline + pitch / 2]
            for offset in offsets:
                corner = axes @ (low[:2] - _MARGIN * pitch) + offset * direction
                shape = np.ceil((high - low)[:2] / pitch).astype(int) + 2 * _MARGIN + 1
                jobs.append((Plane(pitch * axes, corner), shape))
                if is_sagittal:
                    jobs.append((Plane(pitch * axes * (-1, 1), corner + pitch * axes[:, 0] * (shape[0] - 1)), shape))

        def cut(job: tuple[Plane, np.ndarray]) -> tuple[Plane, np.ndarray, np.ndarray] | None:
            plane, shape = job
            sums = grid.at(plane(np.indices(shape.tolist()).reshape(2, -1).T)).reshape(*shape, -1)
            tissue = np.argwhere(sums[..., 0] > 0.25)
            if len(tissue) < 12:
                return None
            low = np.maximum(tissue.min(0) - _MARGIN + 1, 0)
            high = tissue.max(0) + _MARGIN
            sums = sums[low[0] : high[0], low[1] : high[1]]
            return Plane(plane.linear, plane(low)), Detail.from_sums(sums, np.zeros(2), 1).pixels, sums[..., 0] > 0.25

        cuts = [each for each in parallel_map(cut, jobs) if each is not None]
        if not cuts:
            return None
        planes, details, masks = zip(*cuts, strict=True)
        heights = [len(mask) for mask in masks]
        width = max(mask.shape[1] for mask in masks)
        n_channels = max(each.shape[2] for each in details)
        sheet = np.vstack(
            [np.pad(each, [(0, 0), (0, width - each.shape[1]), (n_channels - each.shape[2], 0)]) for each in details]
        )
        filled = [np.pad(binary_fill_holes(mask), [(0, 0), (0, width - mask.shape[1])]) for mask in masks]
        tops = np.cumsum([0, *heights[:-1]])
        return cls(
            Detail(sheet, np.zeros(2), 1.0),
            pitch,
            np.repeat([plane.linear for plane in planes], heights, axis=0),
            np.repeat([plane(np.array([-top, 0])) for plane, top in zip(planes, tops, strict=True)], heights, axis=0),
            np.repeat([mask.sum() for mask in masks], heights),
            distance_transform_edt(np.vstack(filled)),
            halved is None,
        )

    def starts(self, section: Tissue, size: float, count: int) -> list[Plane]:
        """The best few distinct planes that give the section this size."""
        template = section_detail(section, self.pitch / size)
        along = section.coordinates @ section.axes / template.pitch
        area = len(np.unique(np.floor(along) @ [1, 1j])) * 0.9
        fits = self.areas[:, None] > _LEAST_ROOM * area
        # The centre of a section of two lobes lies between them, so room counts only if its centre is in its tissue.
        room = _clearance_of_centre(along)
        centres = fits & (self.clearance >= _LEAST_ROOM * room - 1) & (self.sheet.pixels[..., -1] > 0)
        if not centres.any():
            return []
        match = DetailMatch(template, self.sheet)
        swept = match.sweep(_N_SWEPT, centres=centres, mirrors=self.mirrors)
        linear, offset = (np.concatenate(part) for part in zip(*swept, strict=True))
        found: list[Plane] = []
        for k in np.argsort(-match.information(linear, offset)):
            row = int(np.clip(round(offset[k, 0]), 0, len(self.axes) - 1))
            plane = Plane(self.axes[row] @ linear[k] @ section.axes.T, self.origins[row] + self.axes[row] @ offset[k])
            if plane.distances_to(found).min(initial=np.inf) > 1.8 * self.pitch:
                found.append(plane)
            if len(found) == count:
                break
        return found


def _clearance_of_centre(points: np.ndarray) -> float:
    pixels = np.floor(points - points.min(0)).astype(int) + 1
    mask = np.zeros(pixels.max(0) + 2, bool)
    mask[tuple(pixels.T)] = True
    return float(distance_transform_edt(binary_fill_holes(mask))[tuple((1 - points.min(0)).astype(int))])


def _directions(organ: Organ, limits: Limits) -> Sequence[np.ndarray]:
    if organ.anatomy is not None:
        return [np.eye(3)[axis] for name, axis in organ.anatomy.normals.items() if limits.orientation in (None, name)]
    # A Fibonacci lattice on half of the sphere, whose pole is the organ's thinnest direction, as across a stack.
    heights = 1 - np.arange(_N_DIRECTIONS) / _N_DIRECTIONS
    angles = np.arange(_N_DIRECTIONS) * np.pi * (3 - 5**0.5)
    widths = np.sqrt(1 - heights**2)
    axes = np.linalg.eigh(np.cov(organ.grid.tissue.T))[1]
    return list(np.column_stack([heights, widths * np.cos(angles), widths * np.sin(angles)]) @ axes.T)


def _offsets(
    low: float, high: float, spacing: float, middle: np.ndarray, normal: np.ndarray, limits: Limits
) -> np.ndarray:
    """Evenly spaced distances from the origin along a plane's normal, within the organ and the range of depths."""
    if limits.depth_range is not None:
        axis = np.abs(normal).argmax()
        ends = np.sort((np.array(limits.depth_range) - middle[axis]) / normal[axis])
        low = max(low, ends[0])
        high = min(high, ends[1])
    if low > high:
        return np.empty(0)
    count = int((high - low) / spacing) + 1
    return low + (high - low) * (np.arange(count) + 0.5) / count
