"""Landmarks decide, in the forms that users have them, and a slip in them is named."""

import numpy as np
import pytest
from doubts import raises_doubt
from splits import bent_halves, misses, turned

import det

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::det.AlignmentWarning")]


@pytest.fixture(scope="module")
def halves(section):
    source, target = bent_halves(section("seqfish_embryo/embryo1_z2"))
    source.obsm["spatial"] = turned(source.obsm["spatial"], 130) + [3, -2]
    det.pp.joint_pca([source, target])
    return source, target


@pytest.fixture
def pair(halves):
    return [adata.copy() for adata in halves]


def corners(source, rows=slice(None)):
    """Four of these cells that lie far apart, on the source and on the target."""
    points, truth = source.obsm["spatial"][rows], source.obsm["truth"][rows]
    chosen = [*truth.argmin(0), *truth.argmax(0)]
    return points[chosen], truth[chosen]


@pytest.mark.parametrize(
    ("slip", "raises"),
    [
        (lambda own, other: (own[:, ::-1], other[:, ::-1]), raises_doubt("landmarks_swapped")),
        (lambda own, other: (own, other[:, ::-1]), raises_doubt("landmarks_swapped")),
        (lambda own, other: (other, own), raises_doubt("landmarks_exchanged")),
        (lambda own, other: (own, other[[1, 0, 2, 3]]), raises_doubt("landmarks_order")),
        (lambda own, other: (own, other[[1, 2, 3, 0]]), raises_doubt("landmarks_order")),
    ],
    ids=["row, column", "the target's as row, column", "exchanged", "two rows exchanged", "rows shifted"],
)
def test_a_slip_is_named_and_no_row_is_blamed(slip, raises, pair):
    with raises as caught:
        det.tl.align(*pair, landmarks=slip(*corners(pair[0])))
    verdict = det.get.verdict(pair[0])
    assert verdict.doubts == (caught[0].message.doubt,)
    assert "landmarks_left_out" not in verdict.codes
    is_right = np.median(misses(pair[0], pair[0].obsm["spatial_aligned"])) < 0.05  # the data can decide between rows
    assert verdict.confidence > 0.9 if is_right else verdict.confidence < 0.1


def test_one_wrong_row_is_named_and_left_out(pair):
    source, target = pair
    own, other = corners(source)
    landmarks = np.vstack([own, own.mean(0)]), np.vstack([other, other[0]])
    with raises_doubt("landmarks_left_out", "left out: number 5."):
        det.tl.align(source, target, landmarks=landmarks)
    assert np.median(misses(source, source.obsm["spatial_aligned"])) < 0.03


def test_without_features_tissue_that_the_target_lacks_stays_outside_it(pair):
    source, target = pair
    middle = np.median(target.obsm["spatial"][:, 0])
    target, is_shared = target[target.obsm["spatial"][:, 0] < middle].copy(), source.obsm["truth"][:, 0] < middle
    source.obsm["spatial"] = turned(source.obsm["truth"], 130)
    det.tl.align(source, target, features="none", landmarks=corners(source, is_shared))
    assert misses(source, source.obsm["spatial_aligned"])[~is_shared].mean() < 0.03
    assert source.obs["spatial_aligned_overlap"][~is_shared].mean() < 0.1


def test_spatialdata_points_and_shapes_in_another_order_give_the_result_of_arrays(pair):
    import pandas as pd
    from spatialdata.models import PointsModel, ShapesModel

    source, target = pair
    own, other = corners(source)
    points = PointsModel.parse(pd.DataFrame({"y": own[:, 1], "x": own[:, 0], "z": 3.0, "note": "clicked"}))
    circles = ShapesModel.parse(other, geometry=0, radius=0.1).iloc[[2, 0, 3, 1]]
    expected, _ = det.tl.align(source, target, landmarks=(own, other), copy=True)
    det.tl.align(source, target, landmarks=(points, circles))
    np.testing.assert_allclose(source.obsm["spatial_aligned"], expected.obsm["spatial_aligned"], atol=1e-6)
    assert det.get.verdict(source).confidence > 0.9
