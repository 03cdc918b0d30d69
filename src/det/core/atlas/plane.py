"""A flat section's place in a volume."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Plane:
    """An affine map from the normalised section, which is centred and has unit variance, to the volume."""

    linear: np.ndarray  # 3 × 2
    centre: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Place points of the section."""
        return points @ self.linear.T + self.centre

    @cached_property
    def normal(self) -> np.ndarray:
        """The unit vector across the plane."""
        (a, b), (c, d), (e, f) = self.linear.tolist()
        return np.array([c * f - e * d, e * b - a * f, a * d - c * b]) / self.size**2

    @property
    def axis(self) -> int:
        """The volume's axis that the plane lies most nearly across."""
        return int(np.abs(self.normal).argmax())

    @property
    def depth(self) -> float:
        """The place of the section's centre on that axis."""
        return float(self.centre[self.axis])

    @cached_property
    def size(self) -> float:
        """The section's standard deviation in the volume, in the geometric mean over its two axes."""
        (a, b), (_, c) = (self.linear.T @ self.linear).tolist()
        return max(a * c - b * b, 1e-300) ** 0.25

    @property
    def distortion(self) -> float:
        """About the logarithm of the ratio of its longest stretch to its shortest."""
        return float(np.sqrt(max(np.vdot(self.linear, self.linear) / self.size**2 - 2, 0)))

    @cached_property
    def axes(self) -> np.ndarray:
        """The orthonormal directions in the plane that are nearest to the section's x and y: 3 × 2."""
        left, _, right = np.linalg.svd(self.linear, full_matrices=False)
        return left @ right

    @cached_property
    def _entries(self) -> np.ndarray:
        return np.append(self.linear, self.centre)

    def distances_to(self, others: Sequence["Plane"]) -> np.ndarray:
        """About the root mean square distance between the section's place here and in each of the others."""
        return np.linalg.norm(np.reshape([other._entries for other in others], (-1, 9)) - self._entries, axis=1)

    def moved(self, step: np.ndarray) -> "Plane":
        """After a step of nine numbers, each of which moves the section by about that many of its sizes.

        They are two shifts, a rotation, a growth, two distortions, a shift in depth, and two tilts.
        """
        x, y, rotation, growth, stretch, shear, depth = step[:7]
        within = (
            np.eye(2) + np.array([[growth + stretch, shear - rotation], [shear + rotation, growth - stretch]]) / 1.4
        )
        centre = self.centre + self.linear @ (x, y) + depth * self.size * self.normal
        moved = Plane(self.linear @ within, centre)
        return moved.facing(self.normal - self.axes @ step[7:]) if step[7:].any() else moved

    def facing(self, normal: np.ndarray) -> "Plane":
        """Tilted about its centre to lie across `normal`, whose sign does not matter."""
        normal = normal / np.linalg.norm(normal) * (1 if normal @ self.normal >= 0 else -1)
        tilt = np.outer(self.normal + normal, normal @ self.linear) / (1 + normal @ self.normal)
        return Plane(self.linear - tilt, self.centre)


def axes_across(normal: np.ndarray) -> np.ndarray:
    """Two orthonormal directions across a unit vector, as near to the volume's own axes as they can be: 3 × 2."""
    others = np.delete(np.eye(3), np.abs(normal).argmax(), axis=1)
    left, _, right = np.linalg.svd(others - np.outer(normal, normal @ others), full_matrices=False)
    return left @ right
