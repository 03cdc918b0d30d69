"""Registration problems with a known answer, on domains other than tissue sections.

Source and target are sampled apart, so no point has a twin. Each maker takes a seed and sizes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

import det


@dataclass(frozen=True)
class Problem:
    source: np.ndarray
    target: np.ndarray
    source_features: np.ndarray
    target_features: np.ndarray
    truth: np.ndarray  # where each source point belongs

    @property
    def arrays(self):
        return self.source, self.target, self.source_features, self.target_features

    @property
    def radius(self):
        return float(np.sqrt(self.target.var(0).sum()))

    def register(self, *levels, features=True, **options):
        """With no levels, the default."""
        return det.register(*self.arrays[: 4 if features else 2], levels=list(levels) or "auto", **options)

    def error(self, aligned):
        """The mean distance from the truth, as a share of the target's RMS radius."""
        return float(np.linalg.norm(aligned - self.truth, axis=1).mean() / self.radius)


def _problem(source, others, warp, function, rng, noise):
    """`warp` takes the source to the truth, and other points of the same domain to the target."""
    values = [function(points) for points in (source, others)]
    values = [each + noise * rng.normal(size=each.shape) for each in values]
    return Problem(source, warp(others), *values, warp(source))


def _waves(n_dims, n_features, frequency, rng):
    directions, phases = frequency * rng.normal(size=(n_dims, n_features)), rng.uniform(0, 2 * np.pi, n_features)
    return lambda points: np.sin(points @ directions + phases)


def patch(seed=0, sizes=(150, 170), n_dims=2, n_features=5, noise=0.1, bend=0.12, angle=15, scale=1.0):
    """A box with smooth features, bent, turned in its first plane, scaled and shifted."""
    rng = np.random.default_rng(seed)
    source, others = (rng.uniform(-1, 1, (n, n_dims)) * np.linspace(1.3, 0.8, n_dims) for n in sizes)
    field, turn = _waves(n_dims, n_dims, 1.3, rng), np.eye(n_dims)
    if n_dims > 1:
        turn[:2, :2] = Rotation.from_euler("z", angle, degrees=True).as_matrix()[:2, :2]

    def warp(points):
        return scale * (points + bend * field(points)) @ turn.T + 0.2

    return _problem(source, others, warp, _waves(n_dims, n_features, 2, rng), rng, noise)


def time_warp(seed=0, sizes=(500, 600)):
    """Ten seconds of a three-channel signal at regular times, played with a varying tempo."""
    rng = np.random.default_rng(seed)
    source, target = (np.linspace(0, 10, n)[:, None] for n in sizes)
    fine = np.linspace(0, 10, 10_001)

    def warp(times):
        return times + 0.6 * np.sin(2 * np.pi * times / 10) + 0.2 * np.sin(3 * np.pi * times / 10)

    phases = rng.uniform(0, 2 * np.pi, 3)
    others = np.interp(target, warp(fine), fine)
    return _problem(source, others, warp, lambda times: np.sin(times * [0.9, 1.7, 2.3] + phases), rng, 0.03)


def colour_image(seed=0, side=40):
    """The pixels of an RGB image, and of a copy that is swirled within the same frame."""
    rng = np.random.default_rng(seed)
    pixels = np.stack(np.meshgrid(np.arange(side), np.arange(side)), axis=-1).reshape(-1, 2).astype(float)
    middle, colours = (side - 1) / 2, _waves(2, 12, 3, rng)

    def swirl(points, sign=1):
        z = (points - middle) @ [1, 1j]
        z = z * np.exp(sign * 0.6j * np.exp(-((np.abs(z) / (0.6 * middle)) ** 2)))
        return np.column_stack([z.real, z.imag]) + middle

    def image(points):
        return 127.5 * (1 + np.tanh(colours(points / middle).reshape(-1, 3, 4).sum(2) / 1.5))

    return _problem(pixels, swirl(pixels, -1), swirl, image, rng, 2.0)


def surface(seed=0, sizes=(900, 1000)):
    """A function on an ellipsoid of revolution, which is twisted about its axis, bent and tilted."""
    rng = np.random.default_rng(seed)
    directions = (rng.normal(size=(n, 3)) for n in sizes)
    source, others = (each / np.linalg.norm(each, axis=1, keepdims=True) * [1, 1, 1.5] for each in directions)

    def warp(points):
        height = points[:, 2:]
        twisted = Rotation.from_rotvec((0.3 + 0.25 * height) * [0, 0, 1]).apply(points)
        return Rotation.from_rotvec([0.3, 0, 0]).apply(twisted + 0.1 * height**2 * [1, 0, 0]) + [3, -1, 2]

    return _problem(source, others, warp, _waves(3, 6, 1.5, rng), rng, 0.05)


def arms(seed=0, sizes=(1200, 1200), gap=0.12, joined=True, closing=False):
    """Two arms along x, `gap` apart, that slide and swing apart: a U if `joined` at x < 0.3, else two pieces.

    The features are smooth across the gap, so they do not give it away. `closing` swaps source and target.
    """
    rng = np.random.default_rng(seed)

    def scatter(n):
        points = rng.uniform([0, -0.5], [2, 0.5], (4 * n, 2))
        return points[(np.abs(points[:, 1]) > gap / 2) | (joined & (points[:, 0] < 0.3))][:n]

    def warp(points):
        freedom = (np.maximum(points[:, :1] - 0.3, 0) / 1.7) ** 2 if joined else 0.4 + 0.2 * points[:, :1]
        return points + np.sign(points[:, 1:]) * freedom * [0.2, 0.25]

    source, others, function = scatter(sizes[0]), scatter(sizes[1]), _waves(2, 8, 3, rng)
    problem = _problem(source, others, warp, function, rng, 0.05)
    if closing:
        return Problem(problem.truth, others, problem.source_features, problem.target_features, source)
    return problem
