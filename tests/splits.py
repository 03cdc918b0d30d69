"""Problems with a known answer: one section's cells dealt into two halves, of which one is bent and moved."""

import numpy as np
from domains import Problem

import det
from det.pp._features import shared_features


def radius(points):
    return float(np.sqrt(points.var(0).sum()))


def turned(points, degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return points @ [[cos, sin], [-sin, cos]]


def bent(points, size, rng):
    """Plus three long waves, with a root mean square of `size` radii."""
    directions = turned(np.array([[1.0, 0], [-0.5, 0.9], [-0.5, -0.9]]), rng.uniform(0, 360)) * [[1.5], [2.2], [3]]
    field = np.sin(points / radius(points) @ directions.T + rng.uniform(0, 7, 3)) @ rng.normal(size=(3, 2))
    return points + size * radius(points) * field / radius(field)


def halves(section, seed=0):
    """Two slices with no cell in common."""
    first = np.random.default_rng(seed).random(section.n_obs) < 0.5
    return section[first].copy(), section[~first].copy()


def bent_halves(section):
    """Two halves, of which the source is bent. Its true places are in obsm["truth"]."""
    source, target = halves(section)
    source.obsm["truth"] = source.obsm["spatial"]
    source.obsm["spatial"] = bent(source.obsm["truth"], 0.04, np.random.default_rng(0))
    return source, target


def misses(source, points):
    """How far each point is from its cell's true place, in radii."""
    return np.linalg.norm(points - source.obsm["truth"], axis=1) / radius(source.obsm["truth"])


def problem(source, target, *, warp=0.06, degrees=140, seed=0):
    """From two slices in one frame."""
    truth = np.asarray(source.obsm["spatial"], float)
    moved = turned(bent(truth, warp, np.random.default_rng(seed)), degrees) + 1234
    return Problem(moved, np.asarray(target.obsm["spatial"], float), *shared_features(source, target), truth)


def generated(n_cells=3000, **options):
    source, target = det.datasets.synthetic(n_cells, **options)
    points = source.obsm["spatial"], target.obsm["spatial"]
    return Problem(*points, *shared_features(source, target), source.obsm["spatial_true"])


def part(whole, source=slice(None), target=slice(None)):
    """The problem with some of each side's points."""
    rows = source, target, source, target, source
    return Problem(*(array[kept] for array, kept in zip((*whole.arrays, whole.truth), rows, strict=True)))


def patterned(pattern, n_points=2000, degrees=70, seed=0):
    """A rectangle whose noisy features are `pattern(x, y)`, and another one turned."""
    rng = np.random.default_rng(seed)
    truth, target = rng.uniform([-1.5, -1], [1.5, 1], (2, n_points, 2))
    values = [np.column_stack(pattern(*points.T)) for points in (truth, target)]
    values = [each + 0.5 * rng.normal(size=each.shape) for each in values]
    return Problem(turned(truth, degrees), target, *values, truth)
