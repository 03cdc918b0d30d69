"""An atlas's anatomical axes: the three standard orientations, the midline, and the hemispheres."""

from dataclasses import dataclass

import numpy as np

from .plane import Plane
from .volume import Atlas

ORIENTATIONS = ("sagittal", "coronal", "horizontal")
HEMISPHERES = ("left", "right")
_SYMMETRIC = 0.9  # of the voxels, have the region of their mirror image


@dataclass(frozen=True)
class Anatomy:
    """Which axis of an atlas is which."""

    normals: dict[str, int]  # for each orientation, the axis that its sections lie across
    rightwards: int  # 1 if the lateral axis runs from left to right, else -1
    midline: float  # on the lateral axis
    is_symmetric: bool
    starts_at_top: bool

    @classmethod
    def from_atlas(cls, atlas: Atlas) -> "Anatomy":
        """From the atlas's `axes`, or else from its symmetry and its proportions."""
        first, last = atlas.bounds
        likeness, middles = zip(*(_mirror_likeness(atlas, axis) for axis in range(3)), strict=True)
        if atlas.axes is None:
            lateral = int(np.argmax(likeness)) if max(likeness) > _SYMMETRIC else 0
            lengths = (last - first) * atlas.voxel_size
            order = [lateral, *sorted({0, 1, 2} - {lateral}, key=lambda axis: -lengths[axis])]
        else:
            order = [max(atlas.axes.find(side) for side in sides) for sides in ("lr", "ap", "si")]
        return cls(
            dict(zip(ORIENTATIONS, order, strict=True)),
            -1 if "r" in (atlas.axes or "") else 1,
            float(middles[order[0]] * atlas.voxel_size[order[0]]),
            likeness[order[0]] > _SYMMETRIC,
            "s" in (atlas.axes or ""),
        )

    @property
    def lateral(self) -> int:
        """The axis between left and right."""
        return self.normals["sagittal"]

    def orientation_of(self, plane: Plane) -> str:
        """The standard orientation that is nearest to a plane."""
        return next(name for name, axis in self.normals.items() if axis == plane.axis)

    def side_of(self, plane: Plane) -> int:
        """1 for a section on the right, -1 on the left, and 0 for one that has much of both hemispheres."""
        offset = self.rightwards * (plane.centre[self.lateral] - self.midline)
        return int(np.sign(offset)) if abs(offset) > np.linalg.norm(plane.linear[self.lateral]) / 2 else 0

    def hemisphere_of(self, plane: Plane) -> str:
        """The one in which a section lies; of two, the one at its lower x, or its lower y if they lie along y."""
        slopes = self.rightwards * plane.linear[self.lateral]
        return HEMISPHERES[int((self.side_of(plane) or -slopes[np.abs(slopes).argmax()]) > 0)]

    def mirrored(self, plane: Plane) -> Plane:
        """The same place in the other hemisphere."""
        linear = plane.linear.copy()
        centre = plane.centre.copy()
        linear[self.lateral] *= -1
        centre[self.lateral] = 2 * self.midline - centre[self.lateral]
        return Plane(linear, centre)


def _mirror_likeness(atlas: Atlas, axis: int) -> tuple[float, float]:
    """The share of the tissue that has the region of its mirror image across an axis, and the mirror's voxel.

    Some atlases number each hemisphere's regions apart, so a region counts as its commonest image.
    """
    box = atlas.labels[tuple(slice(first, last + 1) for first, last in atlas.bounds.T)]
    sample = tuple(slice(None, None, 1 + length // 40) for length in box.shape)
    own = box[sample]
    image = np.flip(box, axis)[sample]
    pairs, counts = np.unique(own[own != 0] + 1j * image[own != 0], return_counts=True)
    commonest = {pair.real: count for count, pair in sorted(zip(counts, pairs, strict=True)) if pair.imag}
    return float(sum(commonest.values()) / max(counts.sum(), 1)), float(atlas.bounds[:, axis].mean())
