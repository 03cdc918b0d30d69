"""Which tissue counts as left over by a registration, and when it is matched."""

import numpy as np
import pytest

import det
from det.core.geometry.points import Points
from det.core.pair.method import Method
from det.core.stack.leftovers import Leftovers

IN_PLACE = det.Transform.from_matrix(np.eye(3))


def lobes(seed, gap, *, alike=True):
    """A fixed lobe, and a thin one `gap` above it, whose pattern is the usual one if `alike`."""
    rng = np.random.default_rng(seed)
    places = rng.uniform([0, 0], [10, 2], (2400, 2))
    is_upper = places[:, 1] > 1.2
    waves = np.random.default_rng(0).normal(0, 1.5, (2, 12))
    features = np.sin(places @ waves + np.arange(12)) + rng.normal(0, 0.3, (len(places), 12))
    if not alike:
        features[is_upper] = rng.permutation(features[is_upper])
    return Points(places + np.outer(is_upper, [0, gap]), features), is_upper


@pytest.mark.slow
@pytest.mark.parametrize("alike", [True, False])
def test_a_lobe_that_has_moved_is_matched_if_its_pattern_says_so(alike):
    (source, is_upper), (target, _) = lobes(1, 1.0, alike=alike), lobes(2, 2.2)
    places = source.coordinates[is_upper]
    matches, found = Leftovers.from_pair(source, target, IN_PLACE).match(places, Method())
    if alike:
        assert found.mean() > 0.9
        assert np.linalg.norm(matches - places - [0, 1.2], axis=1).mean() < 0.1
    else:
        assert not found.any()


@pytest.mark.slow
@pytest.mark.parametrize("method", [Method(), Method(feature_normalization="joint", rng=1)])
def test_a_lobe_is_matched_by_the_pairs_method(method):
    (source, is_upper), (target, _) = lobes(1, 1.0), lobes(2, 2.2)
    _, found = Leftovers.from_pair(source, target, IN_PLACE).match(source.coordinates[is_upper], method)
    assert found.mean() > 0.9


def test_the_opposite_ends_of_cut_pieces_are_not_tried():
    source, target = lobes(1, 0)[0], lobes(2, 0)[0]
    assert (
        Leftovers.from_pair(source[source.coordinates[:, 0] < 7], target[target.coordinates[:, 0] > 3], IN_PLACE)
        is None
    )


def test_a_section_that_lies_within_the_other_leaves_nothing_to_match():
    (source, is_upper), (target, _) = lobes(1, 1.0), lobes(2, 1.0)
    assert Leftovers.from_pair(source[~is_upper], target, IN_PLACE) is None
