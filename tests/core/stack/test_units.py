"""Units among arrays and across platforms, on exact pairs."""

from dataclasses import replace

import numpy as np
import pytest
from stacks import ellipsoid

from det.core.freedom import Freedom
from det.core.geometry.pose import scale_of
from det.core.stack.graph import neighbours
from det.core.stack.poses import Link, joint_poses
from det.core.stack.summary import Summary
from det.core.stack.units import Units

SQUARE = np.stack(np.meshgrid(np.arange(-30.0, 31), np.arange(-30.0, 31)), axis=-1).reshape(-1, 2)
HEXAGONAL = SQUARE @ [[1, 0], [0.5, np.sqrt(0.75)]]
CELLS = np.random.default_rng(0).uniform(-1.5, 1.5, (6000, 2))
SAMPLINGS = {"c": CELLS, "A": 0.08 * HEXAGONAL, "a": 0.16 * HEXAGONAL, "b": 0.1 * HEXAGONAL}


def disc(points, size=1.0):
    return points[np.linalg.norm(points, axis=1) < size]


def solved(platforms, factors, sizes=None, scale="auto", frame=0):
    """Each section's size over its true one, and the unclear joins. `factors` are its units."""
    sizes = np.ones(len(factors)) if sizes is None else sizes
    summaries = [
        Summary.from_points(f * disc(SAMPLINGS[p], s)) for p, f, s in zip(platforms, factors, sizes, strict=True)
    ]
    lengths, places = np.multiply(factors, sizes), disc(CELLS)[:200]
    links = {(a, b): Link(a, b, lengths[a] * places, lengths[b] * places, 1) for a, b in neighbours(len(factors))}
    z, freedom = np.arange(len(factors)), Freedom("nonrigid", scale, "auto")
    units = Units.from_links(links, summaries, z, freedom, (), frame, is_exact=frame != 0)
    matched = np.array([np.diag([1 / length, 1 / length, 1]) for length in lengths])
    poses = joint_poses([*links.values()], units.applied(matched, summaries, frame), units.groups, frame)
    return scale_of(poses[:, :2, :2]) * factors, units.unclear


@pytest.mark.parametrize("lattice", [SQUARE, HEXAGONAL])
def test_an_array_has_its_pitch_whatever_spots_it_lacks(lattice):
    rng = np.random.default_rng(0)
    for size, kept, jitter in [(6, 1, 0), (20, 0.85, 0), (12, 1, 0.02)]:
        spots = disc(lattice, size)
        summary = Summary.from_points(7 * rng.normal(spots, jitter)[rng.random(len(spots)) < kept])
        assert summary.layout == "array"
        assert summary.spacing == pytest.approx(7 * np.sqrt(2), rel=0.02)


@pytest.mark.parametrize("kept", [0.4, 0.6])
def test_an_array_that_lacks_many_spots_is_not_taken_for_cells(kept):
    spots = disc(SQUARE, 12)
    assert Summary.from_points(spots[np.random.default_rng(0).random(len(spots)) < kept]).layout == "unclear"


@pytest.mark.parametrize("points", [CELLS, CELLS[:30], np.repeat(CELLS[:30], 5, axis=0)])
def test_cells_are_no_array(points):
    assert Summary.from_points(points).layout == "cells"


@pytest.mark.parametrize(
    "factors",
    [(1, 1.2, 1.45), (1, 1, 0.8), (1, 0.9, 0.8, 0.9), (1, 1.25, 1.25, 1, 1, 1.25), (1, 1.06, 900, 0.7, 1.3, 0.002)],
)
def test_arrays_of_other_resolutions_get_the_first_ones_and_keep_a_taper(factors):
    sizes, unclear = solved("A" * len(factors), factors, ellipsoid(len(factors), 0.4))
    np.testing.assert_allclose(sizes, 1, rtol=1e-6)
    assert unclear == []


def test_arrays_get_the_references_units():
    np.testing.assert_allclose(solved("AAAA", (1, 1.3, 0.8, 1.1), frame=2)[0], 0.8)


def test_a_fixed_scale_converts_nothing():
    np.testing.assert_allclose(solved("AAcc", (1, 1.3, 0.8, 1.1), scale=False)[0], (1, 1.3, 0.8, 1.1))


@pytest.mark.parametrize("platforms", ["cAcAcA", "cccAAA", "AAAAAc", "cAA", "AAAaaa", "AaAaAa"])
@pytest.mark.parametrize("factor", [0.14, 0.8, 1.2, 1.6])
def test_another_platforms_units_are_converted_and_unclear_if_close(platforms, factor):
    sizes, unclear = solved(platforms, [1 if own == platforms[0] else factor for own in platforms])
    np.testing.assert_allclose(sizes, 1, rtol=1e-6)
    joins = [(k, k - 1) for k in range(1, len(platforms)) if platforms[k] != platforms[k - 1]]
    assert unclear == (joins if factor in (0.8, 1.2) else [])


@pytest.mark.parametrize("platforms", ["cAcAcAcAcA", "cccccAAAAA", "ccAAccAAcc", "AAAAAaaaaa"])
def test_platforms_in_one_unit_keep_a_taper_exactly(platforms):
    sizes, unclear = solved(platforms, np.ones(10), ellipsoid(10, 0.7))
    np.testing.assert_allclose(sizes, 1, rtol=1e-6)
    assert unclear == []


def test_platforms_that_take_turns_keep_a_taper_in_other_units():
    sizes, _ = solved("ccAAccAAcc", np.tile([1, 1, 1.6, 1.6], 3)[:10], np.linspace(1, 0.6, 10))
    np.testing.assert_allclose(sizes, 1, rtol=0.02)


def test_a_slightly_other_pitch_that_the_size_does_not_follow_is_kept_and_unclear():
    sizes, unclear = solved("AAbb", np.ones(4))
    np.testing.assert_allclose(sizes, 1, rtol=1e-6)
    assert unclear == [(2, 1)]


def test_an_unclear_layout_is_no_other_platform():
    places, lengths = disc(CELLS)[:200], [1, 1, 0.85]
    summaries = [
        Summary.from_points(disc(CELLS)),
        Summary.from_points(disc(CELLS)),
        Summary.from_points(disc(CELLS, 0.85)),
    ]
    links = {(a, b): Link(a, b, lengths[a] * places, lengths[b] * places, 1) for a, b in neighbours(3)}
    for layout, converted in [("unclear", {}), ("array", {(2, 1): 1 / 0.85})]:
        summaries[2] = replace(summaries[2], layout=layout)
        units = Units.from_links(
            links, summaries, np.arange(3), Freedom("nonrigid", "auto", "auto"), (), 0, is_exact=False
        )
        assert units.converted == pytest.approx(converted)
