"""The default says so when it cannot tell."""

from dataclasses import replace

import numpy as np
import pytest
from doubts import raises_doubt
from splits import part, patterned, turned

import det

pytestmark = pytest.mark.slow


def test_shuffled_expression_is_no_better_than_chance(tissue):
    case = replace(tissue, source_features=np.random.default_rng(0).permutation(tissue.source_features))
    with raises_doubt("chance", "no better than chance.*landmarks") as caught:
        fit = case.register()
    assert fit.diagnostics["warnings"] == str(caught[0].message)
    assert caught[0].filename.endswith("domains.py")  # the caller's line, not ours


def test_unrelated_patterns_are_no_better_than_chance():
    def waves(seed):
        directions = np.random.default_rng(seed).normal(0, 2.5, (12, 3))
        return lambda x, y: [np.sin(a * x + b * y + c) for a, b, c in directions]

    case = replace(patterned(waves(0)), source_features=patterned(waves(1)).source_features)
    with pytest.warns(det.AlignmentWarning, match="no better than chance"):
        case.register()


def test_two_different_parts_of_one_brain_are_doubted(brain):
    middle = np.median(brain.target[:, 1])
    case = part(brain, brain.truth[:, 1] < middle - 200, brain.target[:, 1] > middle + 200)
    with pytest.warns(det.AlignmentWarning, match="no better than chance|may share no tissue"):
        assert case.register().verdict.confidence < 0.1


def symmetric(x, y):
    return [np.sin(3 * x), np.cos(3 * y), np.sin(2 * x + 1) * np.cos(2 * y), x, np.cos(5 * y + 0 * x) * x]


def test_a_mirror_symmetry_is_named_and_the_other_pose_is_kept():
    case = patterned(symmetric)
    with raises_doubt("undecided", "mirroring is undecided.*mirror=True"):
        fit = case.register()
    assert case.error(fit.aligned) < 0.03  # in doubt, not mirrored
    other = det.Transform.from_dict(fit.diagnostics["runner_up"])(case.source)
    assert case.error(other * [1, -1]) < 0.03
    assert abs(fit.diagnostics["margin"]) < 0.1


@pytest.mark.filterwarnings("error::det.AlignmentWarning")
@pytest.mark.parametrize("mirror", [False, True])
def test_saying_which_way_it_lies_ends_the_doubt(mirror):
    case = patterned(symmetric)
    assert case.error(case.register(mirror=mirror).aligned * [1, -1 if mirror else 1]) < 0.03


def test_a_half_turn_is_named():
    case = patterned(lambda x, y: [np.cos(3 * x), np.cos(3 * y), x * y, np.cos(2 * x + 3 * y), np.cos(4 * x - y)])
    with pytest.warns(det.AlignmentWarning, match=r"rotation \(the runner-up is rotated by 1[78]\d°\) is undecided"):
        case.register()


def test_a_shift_along_layers_is_named():
    layers = patterned(lambda x, y: [np.sin(k * y + k) for k in range(2, 8)], 4000)
    case = part(layers, np.abs(layers.truth[:, 0]) < 0.5)
    with pytest.warns(det.AlignmentWarning, match="position .* is undecided"):
        fit = case.register(mirror=False)
    assert np.abs(fit.aligned - case.truth)[:, 1].mean() < 0.02  # across the layers, it is right


def test_a_wrong_prealigned_pose_is_doubted(tissue):
    rows = np.random.default_rng(0).permutation(len(tissue.truth))
    with pytest.warns(det.AlignmentWarning, match="drop prealigned=True"):
        replace(tissue, source=tissue.truth[rows]).register(prealigned=True)


def test_a_symmetric_shape_without_features_stays_the_way_up_that_it_came():
    case = patterned(symmetric, 600, degrees=10)
    with pytest.warns(det.AlignmentWarning, match="undecided"):
        found = case.register(features=False).diagnostics
    assert found["rotation"] == pytest.approx(-10, abs=3)
    assert not found["mirrored"]


def test_levels_that_shrink_the_source_to_a_point_are_reported(tissue):
    centre = tissue.target.mean(0)
    case = replace(tissue, source=turned(tissue.truth - centre, 5) + centre)
    with raises_doubt("shrunk", "shrunk to a point"):
        case.register(det.Level(nonrigid=False, spread=100, max_iter=1), features=False)
