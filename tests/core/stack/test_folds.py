"""Folded sections, told from their cells' density and from what their pairs do."""

import numpy as np
import pytest
from splits import turned

from det.core.stack.folds import folded_sections
from det.core.stack.graph import neighbours
from det.core.stack.poses import Link
from det.core.stack.summary import Summary


def cells(seed, count=6000):
    points = np.random.default_rng(seed).uniform(-1, 1, (count, 2))
    return points[(points**2).sum(1) < 1]


def pleated(points, width=0.12, degrees=0):
    """Three layers lie on each other, along a line."""
    across = turned(np.array([[1.0, 0]]), degrees)[0]
    return points - np.outer(2 * np.clip(points @ across - 0.1, 0, width), across)


def with_dense_layer(points, at=0.15):
    more = cells(99, 12_000)
    return np.vstack([points, more[np.abs(more[:, 0] - at) < 0.06]])


def found(maps, tissues=None, count=5, n_cells=6000):
    """In a stack of discs with exact pairs. `maps` move some sections' places, and `tissues` change their cells."""
    seen = [maps.get(k, np.copy) for k in range(count)]
    truths = [(tissues or {}).get(k, np.copy)(cells(k, n_cells)) for k in range(count)]
    places = cells(100, 600)
    links = [Link(one, other, seen[one](places), seen[other](places), 1) for one, other in neighbours(count)]
    return folded_sections([Summary.from_points(own(points)) for own, points in zip(seen, truths, strict=True)], links)


@pytest.mark.parametrize("degrees", [0, 37, 100])
@pytest.mark.parametrize("k", [0, 2, 4])
def test_the_folded_section_is_found_and_no_other(k, degrees):
    assert found({k: lambda points: pleated(points, degrees=degrees)}) == [k]


def test_two_folds_are_found():
    assert found({1: pleated, 2: lambda points: pleated(points, degrees=90)}) == [1, 2]


def test_a_dense_layer_that_the_pairs_do_not_open_is_no_fold():
    assert found({}, {2: with_dense_layer}) == []


def test_a_layer_that_is_as_dense_in_the_neighbours_is_no_fold():
    def squeezed(points):
        return points * [0.75, 1]

    layers = {k: lambda points, k=k: with_dense_layer(points, 0.15 + 0.04 * (k - 2)) for k in range(5)}
    assert found({2: squeezed}, layers) == []
    assert found({2: squeezed}, {2: layers[2]}) == [2]


def test_a_squeezed_section_is_no_fold():
    assert found({2: lambda points: points * [0.6, 1]}) == []


@pytest.mark.parametrize("n_cells", [12, 60, 300, 6000])
def test_chance_crowds_are_no_fold(n_cells):
    assert found({k: lambda points: points * [0.7, 1] for k in range(0, 30, 3)}, count=30, n_cells=n_cells) == []


def test_units_origin_and_handedness_do_not_matter():
    maps = {0: lambda points: 1e-6 * points, 1: lambda points: 1e3 * pleated(points)[:, ::-1] + 1e9}
    assert found(maps, count=3) == [1]


def test_two_sections_cannot_tell_a_fold():
    assert found({1: pleated}, count=2) == []


def test_cells_at_the_same_places_are_no_fold():
    assert found({}, {2: lambda points: np.repeat(points[:50], 20, axis=0)}) == []
