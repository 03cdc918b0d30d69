"""When a pair counts as following one wall of a hollow organ, and how it is then matched."""

import numpy as np
import pytest

from det.core.geometry.overlap import coverage
from det.core.geometry.points import Points
from det.core.geometry.pose import homogeneous
from det.core.geometry.voxels import even_sites
from det.core.pair.method import Method
from det.core.stack.hollow import all_round, follows_one_wall
from det.core.stack.rim import rim_of


def ring(inner, outer, seed, *, alike=True):
    """Its pattern depends on the direction from the centre, and on the depth in the wall."""
    rng = np.random.default_rng(seed)
    angles, radii = rng.uniform(0, 2 * np.pi, 1500), np.sqrt(rng.uniform(inner**2, outer**2, 1500))
    outwards, depths = np.column_stack([np.cos(angles), np.sin(angles)]), (radii - inner) / (outer - inner)
    waves = np.random.default_rng(0).normal(0, 2, (3, 12))
    features = np.sin(np.c_[outwards, depths] @ waves + np.arange(12)) + rng.normal(0, 0.3, (1500, 12))
    return Points(radii[:, None] * outwards, features if alike else rng.permutation(features))


def is_one_wall(source, target):
    """With both as they lie."""
    source, target = even_sites(source, 500), even_sites(target, 500)
    is_matched = coverage(source, target) > 0.5
    return follows_one_wall(source, target, is_matched, source[is_matched])


@pytest.mark.parametrize("inner", [0, 0.4])
def test_a_cap_or_a_narrower_ring_on_one_wall_is_noticed_either_way_round(inner):
    sides = ring(inner, 0.6, 1).coordinates + [0.4, 0], ring(0.7, 1, 2).coordinates
    assert is_one_wall(*sides)
    assert is_one_wall(*sides[::-1])


def test_rings_that_lie_on_each_other_are_not():
    assert not is_one_wall(ring(0.65, 0.95, 1).coordinates, ring(0.7, 1, 2).coordinates)


@pytest.mark.parametrize("inner", [0, 0.7])
def test_cut_pieces_are_not(inner):
    source, target = (ring(inner, 1, seed).coordinates for seed in (1, 2))
    assert not is_one_wall(source[source[:, 0] < 0.4], target[target[:, 0] > -0.4])
    assert not is_one_wall(source[source[:, 0] < 0], target)


def test_sites_on_one_line_have_no_lumen():
    line = np.column_stack([np.linspace(0, 1, 200), np.zeros(200)])
    assert not is_one_wall(line, line + [0.5, 0])


def test_neither_a_hole_nor_a_few_strays_move_a_rim():
    points = ring(0, 1, 1).coordinates
    holed = points[np.linalg.norm(points - [0.3, 0], axis=1) > 0.5]
    centre, radius = rim_of(np.vstack([holed, [[5, 5], [6, 4]]]) + [3, -2])
    np.testing.assert_allclose([*centre, radius], [3, -2, 0.95], atol=0.03)


@pytest.mark.slow
def test_a_narrower_ring_is_matched_all_round_if_its_pattern_says_so():
    source, target, on_one_wall = ring(0.4, 0.6, 1), ring(0.7, 1, 2), homogeneous(np.eye(2), np.array([0.4, 0]))
    found = all_round(source, target, on_one_wall, 0.8, Method())
    radii = np.linalg.norm(source.coordinates, axis=1, keepdims=True)
    truth = source.coordinates / radii * (0.7 + 1.5 * (radii - 0.4))
    assert np.linalg.norm(found(source.coordinates) - truth, axis=1).mean() < 0.05
    assert all_round(ring(0.4, 0.6, 1, alike=False), target, on_one_wall, 0.8, Method()) is None
