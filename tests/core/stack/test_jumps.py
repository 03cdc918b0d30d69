"""Changes of size that no organ has."""

import numpy as np
import pytest
from stacks import ellipsoid

from det.core.stack.graph import neighbours
from det.core.stack.jumps import jumps_in_size


def growths_of(sizes):
    return {(source, target): np.log(sizes[target] / sizes[source]) for source, target in neighbours(len(sizes))}


def joins(sizes, z=None):
    found = jumps_in_size(growths_of(sizes), np.arange(len(sizes)) if z is None else np.array(z))
    return [source for source, target in found if source - target == 1]


@pytest.mark.parametrize(
    "sizes",
    [
        ellipsoid(3, 0.9),
        ellipsoid(12, 0.99),
        np.linspace(1, 0.1, 8),
        np.geomspace(1, 8, 6),
        [1, 0.85, 0.72, 0.85, 1],
        [1, 1, 1, 0.5],
        [1, 2],
    ],
)
def test_an_organ_has_no_jump(sizes):
    assert joins(sizes) == joins(sizes[::-1]) == []


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ([1, 1, 1, 1.3, 1.3], [3]),
        ([1, 1, 0.7, 0.7], [2]),
        ([1, 1, 1.5], [2]),
        ([1, 1.5, 1, 1.5, 1, 1.5], [1, 2, 3, 4, 5]),
        (ellipsoid(10) * np.repeat([1, 1.6], 5), [5]),
    ],
)
def test_a_jump_is_found_from_either_end(sizes, expected):
    assert joins(sizes) == expected
    assert joins(sizes[::-1]) == [len(sizes) - k for k in reversed(expected)]


def test_a_gap_in_z_explains_a_jump():
    assert joins([1, 1, 1.5, 1.5], [0, 1, 6, 7]) == []


def test_one_pair_alone_makes_no_jump():
    assert jumps_in_size(growths_of(np.ones(6)) | {(3, 2): 0.5}, np.arange(6)) == []
    assert jumps_in_size({(1, 0): 0.0, (2, 1): 0.5, (3, 2): 0.0}, np.arange(4)) == []
