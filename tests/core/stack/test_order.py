"""The check of a stack's order, on sections in one frame whose patterns change along z."""

from itertools import permutations

import numpy as np
import pytest

from det.core.stack.dissimilarity import Pattern, unlikeness
from det.core.stack.order import false_joins, shortest_order

WAVES, PHASES = np.random.default_rng(0).normal(0, 4, (3, 12)), np.arange(12)


def section(z, *, n_cells=1500, noise=0.5, left=-1.0, gains=1.0, rng=0):
    """Cells in a square, and twelve features that are waves in space."""
    rng = np.random.default_rng([rng, round(1000 * z)])
    points = rng.uniform([left, -1], 1, (n_cells, 2))
    features = np.sin(np.c_[points, np.full(n_cells, z)] @ WAVES + PHASES) + rng.normal(0, noise, (n_cells, 12))
    return points, gains * features


def joins(sections):
    return false_joins({k: Pattern.from_cells(*own) for k, own in enumerate(sections)})


def cut_at(order, gap=0.07):
    return [section(gap * k) for k in order]


def test_unlikeness_is_one_less_the_correlation_whatever_the_noise_offset_or_extent():
    points, features = section(0, rng=3)
    others = [section(0, noise=1.5, rng=1), section(0, left=0, rng=2), (points, 1e-8 * (features + 1000))]
    opposite, blank = (points, -features), section(0, noise=50)
    distances, is_clear = unlikeness([Pattern.from_cells(*own) for own in (section(0), *others, opposite, blank)])
    np.testing.assert_allclose(distances[0, :5], [0, 0, 0, 0, 2], atol=0.05)
    assert is_clear.tolist() == [True] * 5 + [False]


def test_sections_that_do_not_overlap_are_unrelated():
    points, features = section(0)
    assert unlikeness([Pattern.from_cells(points + shift, features) for shift in (0, 5)])[0][0, 1] == 1


def test_every_order_of_points_on_a_line_is_sorted():
    for places in map(np.array, permutations(range(6))):
        found = places[shortest_order(np.abs(places[:, None] - places).astype(float))]
        assert found.tolist() in ([0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0])


@pytest.mark.parametrize(
    ("order", "false"),
    [
        ([0, 1, 2, 8, 3, 4, 5, 6, 7, 9], [(3, 2), (4, 3)]),
        ([9, 0, 1, 2, 3, 4, 5, 6, 7, 8], [(1, 0)]),
        ([0, 9, 10, 11, 1, 2, 3, 4, 5, 6, 7, 8], [(1, 0), (4, 3)]),
        ([0, 1, 2, 7, 6, 5, 4, 3, 8, 9], [(3, 2), (8, 7)]),
    ],
)
def test_the_false_joins_are_named(order, false):
    assert joins(cut_at(order)) == false


def test_a_long_stack_that_is_finely_cut_and_shuffled():
    order = np.random.default_rng(0).permutation(60)
    found = joins(cut_at(order, gap=0.008))
    assert len(found) > 20
    assert min(abs(order[source] - order[target]) for source, target in found) > 5
    assert not joins(cut_at(range(60), gap=0.008))


@pytest.mark.parametrize(("n_missing", "false"), [(0, [(2, 1)]), (1, [])])
def test_sections_that_miss_each_other_across_a_lost_one_are_not_out_of_order(n_missing, false):
    """The organ widens and narrows again, so its two ends overlap and the first misses its middle."""
    lefts = [3, 3, 0, 0, 0, 0, 0, 0]
    sections = [
        (points + [left, 0], features) for left, (points, features) in zip(lefts, cut_at(range(8)), strict=True)
    ]
    sections[-1] = tuple(map(np.vstack, zip(sections[-1], sections[1], strict=True)))
    assert false_joins({k + n_missing * (k > 1): Pattern.from_cells(*own) for k, own in enumerate(sections)}) == false


def test_joins_are_named_by_their_places_across_sections_that_are_missing_or_noise():
    patterns = dict(zip([0, 1, 2, 3, 4, 7, 8, 9], cut_at([3, 4, 5, 6, 7, 0, 1, 2]), strict=True))
    patterns[5] = section(0, noise=50)
    assert false_joins({k: Pattern.from_cells(*own) for k, own in patterns.items()}) == [(7, 4)]


@pytest.mark.parametrize(
    "order",
    [range(10), range(10, 0, -1), [0, 1, 2, 3, 12, 13, 14, 15], [0, 2, 4, 6, 8, 9, 7, 5, 3, 1]],
    ids=["forwards", "backwards", "a lost run", "a symmetric organ"],
)
def test_a_right_order_passes(order):
    assert not joins(cut_at(order))


def test_replicates_pass_even_if_their_batches_alternate():
    gains = np.exp(np.random.default_rng(0).normal(0, 1, (3, 12)))
    assert not joins([section(0, gains=gains[k % 3], rng=k) for k in range(12)])


def test_one_odd_section_is_not_out_of_order():
    sections = cut_at(range(10))
    sections[4] = section(50)
    assert not joins(sections)
