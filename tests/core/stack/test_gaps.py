"""Sections that have come apart, told from their outlines alone."""

import numpy as np
import pytest
from stacks import radius

from det.core.stack.gaps import split_sections
from det.core.stack.summary import Summary


def cells(seed, count=4000):
    points = np.random.default_rng(seed).uniform(-1, 1, (count, 2))
    return points[(points**2).sum(1) < 1] * [1.3, 1]


def found(changes, count=5, n_cells=4000):
    """In a stack of ovals, some of which are changed."""
    sections = [changes.get(k, np.copy)(cells(k, n_cells)) for k in range(count)]
    return split_sections([Summary.from_points(points).sites for points in sections])


def torn(points, width=0.5):
    return points + np.outer(points[:, 0] > 0.3, [width * radius(points), 0])


def cracked(points):
    """Opened like a wedge, and still in one piece."""
    about_tip = (points - [-0.7, 0]) @ [1, 1j]
    angles = np.angle(about_tip)
    opened = about_tip * np.exp(0.25j * np.sign(angles) * np.minimum(2 - 2 * np.abs(angles) / np.pi, 1))
    return np.column_stack([opened.real - 0.7, opened.imag])


@pytest.mark.parametrize("damage", [torn, cracked])
@pytest.mark.parametrize("k", range(5))
def test_the_damaged_section_is_found_and_no_other(k, damage):
    assert found({k: damage}) == [k]


def test_two_tears_are_found():
    assert found({1: torn, 4: cracked}, count=7) == [1, 4]


@pytest.mark.parametrize("n_cells", [60, 300, 4000])
def test_gaps_between_cells_are_no_tear(n_cells):
    assert found({}, count=30, n_cells=n_cells) == []


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda points: points[np.abs(points[:, 0]) > 0.25], id="lost a strip"),
        pytest.param(lambda points: points[np.linalg.norm(points, axis=1) > 0.4], id="has a hole"),
        pytest.param(lambda points: points[points[:, 0] < 0.4], id="is cut"),
        pytest.param(lambda points: 1.3 * points, id="is larger"),
        pytest.param(lambda points: points + np.array([0.5, 0]), id="shows another field"),
    ],
)
@pytest.mark.parametrize("k", [0, 2])
def test_missing_or_extra_tissue_is_no_tear(k, change):
    assert found({k: change}) == []


def test_lobes_that_part_along_the_stack_are_no_tear():
    assert found({k: lambda points, k=k: torn(points, 0.25 * k) for k in range(5)}) == []


def test_units_and_origin_do_not_matter():
    sites = [Summary.from_points(torn(cells(k), 0.5 * (k == 1))).sites for k in range(3)]
    assert split_sections([1e-6 * points for points in sites]) == [1]
    assert split_sections([points + 1e9 for points in sites]) == [1]


def test_two_sections_cannot_tell_which_is_torn():
    assert found({1: torn}, count=2) == []


@pytest.mark.parametrize("count", [2, 50])
def test_a_section_that_is_one_line_encloses_no_gap(count):
    assert found({2: lambda _: np.linspace([-3, 0], [3, 0], count)}) == []
