"""A source in pieces gets a pose and a warp for each, and a whole one stays whole."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from doubts import raises_doubt
from scipy.spatial import KDTree
from splits import bent_halves, misses, radius, turned
from stacks import tear

import det

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::det.AlignmentWarning")]

SIDE = np.array(["left", "right"])


@pytest.fixture(scope="module")
def halves(section):
    source, target = bent_halves(section("seqfish_embryo/embryo1_z2"))
    det.pp.joint_pca([source, target])
    return source, target


@pytest.fixture
def pair(halves):
    return [adata.copy() for adata in halves]


def in_two(source, *, mirrored=False):
    """The right half is moved far away, and rotated. Each cell's half is in obs["side"]."""
    points, along = source.obsm["spatial"], source.obsm["truth"][:, 0]
    is_right = along > np.quantile(along, 0.6)
    centre = points[is_right].mean(0)
    away = centre + [5 * radius(points), 0]
    points[is_right] = turned((points[is_right] - centre) * [1, -1 if mirrored else 1], 115) + away
    source.obs["side"] = SIDE[is_right.astype(int)]
    return is_right


def error(source):
    return np.quantile(misses(source, source.obsm["spatial_aligned"]), 0.95)


@pytest.fixture(scope="module")
def two_tissues(halves):
    """Aligned. The source is in other units, and one of its tissues lies face down."""
    source, target = (adata.copy() for adata in halves)
    in_two(source, mirrored=True)
    source.obsm["spatial"] *= 40
    det.tl.align(source, target)
    return source, target


def test_two_tissues_share_a_scale_and_have_their_own_rotation_and_mirror(two_tissues):
    source, _ = two_tissues
    assert error(source) < 0.06
    assert source.obs["spatial_aligned_piece"].tolist() == source.obs["side"].map({"left": "0", "right": "1"}).tolist()
    determinants = [np.linalg.det(piece.matrix) for piece in det.get.transform(source).pieces]
    np.testing.assert_allclose(np.multiply(determinants, 40**2), [1, -1], rtol=0.2)
    assert det.get.verdict(source).confidence > 0.9


def test_the_result_is_one_transform_that_survives_a_file(two_tissues, tmp_path):
    two_tissues[0].write_h5ad(tmp_path / "source.h5ad")
    source = ad.read_h5ad(tmp_path / "source.h5ad")
    transform, points = det.get.transform(source), source.obsm["spatial"]
    assert source.uns["det"]["spatial_aligned"]["transform"]["format_version"] == 2
    np.testing.assert_allclose(transform(points), source.obsm["spatial_aligned"], atol=1e-9)
    np.testing.assert_array_equal(transform.matrix, transform.pieces[0].matrix)
    # At the seam both pieces land on one place.
    assert (np.linalg.norm(transform.inverse(transform(points)) - points, axis=1) < 1e-3).mean() > 0.97
    assert det.get.verdict(source) == det.get.verdict(two_tissues[0])


def test_the_uncertainty_is_that_of_each_piece(two_tissues):
    source = det.tl.uncertainty(*two_tissues, copy=True)
    radii = source.obs["spatial_aligned_uncertainty"] / radius(source.obsm["truth"])
    assert (radii.groupby(source.obs["side"], observed=True).median() < 0.06).all()
    assert (misses(source, source.obsm["spatial_aligned"]) < radii).mean() > 0.7


def as_cores(source, target, lost=None):
    """Four round cores, in another order and rotation on each slide. The target lacks the one that is `lost`."""
    points, size = target.obsm["spatial"], 0.42 * radius(target.obsm["spatial"])
    centres, grid = [], np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * 3.2 * size
    density = KDTree(points).query_ball_point(points, size, return_length=True)
    for point in points[np.argsort(-density, kind="stable")]:
        if len(centres) < 4 and all(np.linalg.norm(point - each) > 2 * size for each in centres):
            centres.append(point)
    tree = KDTree(centres)
    (gap, core), (other_gap, other) = tree.query(source.obsm["truth"]), tree.query(points)
    for k, slot in enumerate(grid[[2, 0, 3, 1]]):
        source.obsm["spatial"][core == k] = turned(source.obsm["spatial"][core == k] - centres[k], 80 * k + 30) + slot
    source.obs["core"] = core
    source.obsm["truth"] = source.obsm["truth"] + (grid - centres)[core]
    target.obsm["spatial"] = points + (grid - centres)[other]
    return source[gap < size].copy(), target[(other_gap < size) & (other != lost)].copy()


def test_cores_in_any_order_and_one_that_the_target_lacks(pair):
    source, target = as_cores(*pair, lost=2)
    with raises_doubt("piece_unmatched", "no counterpart for piece '3'"):
        det.tl.align(source, target)
    is_lost = (source.obs["core"] == 2).to_numpy()
    assert np.quantile(misses(source, source.obsm["spatial_aligned"])[~is_lost], 0.95) < 0.06
    assert (source.obs["spatial_aligned_piece"] == "3").tolist() == is_lost.tolist()
    assert source.obs["spatial_aligned_overlap"][is_lost].max() == 0
    assert det.get.verdict(source).codes == ("piece_unmatched",)
    det.tl.uncertainty(source, target)
    assert source.obs["spatial_aligned_uncertainty"].isna().tolist() == is_lost.tolist()


def test_two_pieces_are_not_laid_on_one_place(pair):
    source, target = pair
    twin = source[::2].copy()
    twin.obsm["spatial"] = turned(twin.obsm["spatial"], 90) + 20 * radius(twin.obsm["spatial"])
    slide = ad.concat([source[1::2], twin], label="twin", uns_merge="first")
    with pytest.warns(det.AlignmentWarning):
        det.tl.align(slide, target)
    overlaps = slide.obs.groupby("twin", observed=True)["spatial_aligned_overlap"].mean()
    assert overlaps.min() == 0
    assert overlaps.max() > 0.8
    assert "piece_unmatched" in det.get.verdict(slide).codes


def test_a_flap_that_still_hangs_on_is_followed(pair):
    source, target = pair
    points = source.obsm["spatial"]
    is_flap = points[:, 0] > np.quantile(points[:, 0], 0.65)
    edge = points[is_flap & (points[:, 0] < np.quantile(points[:, 0], 0.68))]
    hinge = edge[edge[:, 1].argmax()]
    points[is_flap] = turned(points[is_flap] - hinge, 35) + hinge
    det.pp.split_pieces(source)
    assert source.obs["piece"].nunique() == 1
    det.tl.align(source, target)
    assert error(source) < 0.06
    assert ((source.obs["spatial_aligned_piece"] == "1") == is_flap).mean() > 0.95


def test_a_tear_in_the_target_is_followed(pair):
    source, target = pair
    before = target.obsm["spatial"].copy()
    tear(target, 0.7, share=0.25, degrees=10)
    source.obsm["truth"] = (
        source.obsm["truth"] + (target.obsm["spatial"] - before)[KDTree(before).query(source.obsm["truth"])[1]]
    )
    det.tl.align(source, target)
    assert np.quantile(misses(source, source.obsm["spatial_aligned"]), 0.9) < 0.06


def test_a_whole_slice_has_the_result_of_pieces_false_and_loses_an_earlier_column(two_tissues, halves):
    source, target = (adata.copy() for adata in two_tissues)
    source.obsm["spatial"] = halves[0].obsm["spatial"]
    smooth, _ = det.tl.align(source, target, pieces=False, copy=True)
    det.tl.align(source, target)
    np.testing.assert_array_equal(source.obsm["spatial_aligned"], smooth.obsm["spatial_aligned"])
    assert "spatial_aligned_piece" not in source.obs
    assert source.uns["det"]["spatial_aligned"]["transform"]["format_version"] == 1


def test_a_column_gives_the_pieces_and_their_names(pair):
    source, target = pair
    in_two(source)
    source.obs["given"] = pd.Categorical(source.obs["side"].mask(np.arange(source.n_obs) % 7 == 0))
    det.tl.align(source, target, pieces="given")
    assert source.obs["spatial_aligned_piece"].tolist() == source.obs["side"].tolist()
    assert error(source) < 0.06


def test_landmarks_place_each_piece_without_features(pair):
    source, target = pair
    is_right, rng = in_two(source), np.random.default_rng(0)
    rows = np.concatenate([rng.choice(np.flatnonzero(own), 5, replace=False) for own in (is_right, ~is_right)])
    det.tl.align(source, target, features="none", landmarks=(source.obsm["spatial"][rows], source.obsm["truth"][rows]))
    assert np.median(misses(source, source.obsm["spatial_aligned"])[is_right]) < 0.08
    assert np.median(misses(source, source.obsm["spatial_aligned"])[~is_right]) < 0.08


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"pieces": "core"}, KeyError, "no column 'core'.*split_pieces"),
        ({"pieces": True}, TypeError, "'auto', False, or the name"),
        ({"pieces": "mixed"}, ValueError, "lie on each other"),
        ({"pieces": "speck"}, ValueError, "'True' is too small"),
        ({"pieces": "missing"}, ValueError, "Every label"),
        ({"pieces": "speck", "pose": 2}, ValueError, "each of your pieces has its own"),
        ({"pieces": "speck", "levels": "merfish"}, ValueError, "need levels='auto'"),
    ],
)
def test_pieces_that_cannot_be_used_are_refused(options, error, message, pair):
    source, target = pair
    numbers = np.arange(source.n_obs)
    source.obs = source.obs.assign(mixed=numbers % 3, speck=numbers == 0, missing=pd.NA)
    with pytest.raises(error, match=message):
        det.tl.align(source, target, **options)
    assert "spatial_aligned" not in source.obsm


@pytest.mark.slow
def test_a_gap_that_a_smooth_map_could_squeeze_is_closed_by_pieces(section):
    brain = section("xenium_mouse_brain/ctx_hp")
    source, target = brain[::4].copy(), brain[1::4].copy()
    truth, angle = source.obsm["spatial"].copy(), np.radians(20)
    is_loose = truth[:, 0] > 3500
    rotation = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    source.obsm["spatial"][is_loose] = truth[is_loose] @ rotation + [1700, -1200]
    det.tl.align(source, target)
    assert source.obs["spatial_aligned_piece"].nunique() == 2
    assert np.quantile(np.linalg.norm(source.obsm["spatial_aligned"] - truth, axis=1), 0.99) < 40
