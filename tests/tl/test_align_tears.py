"""With pieces=False, a piece that a tear leaves misplaced is named, and damage that misplaces nothing is not."""

import re

import anndata as ad
import numpy as np
import pytest
from doubts import raises_doubt
from scipy.spatial import KDTree
from splits import bent_halves, misses, radius, turned
from stacks import cropped, table, tear

import det

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::det.AlignmentWarning")]

TEAR = {"width": 0.7, "share": 0.25, "degrees": 10}


@pytest.fixture
def pair(section):
    return bent_halves(section("seqfish_embryo/embryo1_z2"))


def diagnostics(source):
    return source.uns["det"]["spatial_aligned"]["diagnostics"]


def assert_better_place(source, is_loose):
    """The stored piece is the loose one, and puts it where it belongs."""
    piece, points = det.Transform.from_dict(diagnostics(source)["loose_piece"]), source.obsm["spatial"]
    assert is_loose[KDTree(points).query(piece.support)[1]].mean() > 0.9
    assert np.median(misses(source, source.obsm["spatial_aligned"])[is_loose]) > 0.3
    assert np.median(misses(source, piece(points))[is_loose]) < 0.1


@pytest.mark.parametrize("units", [(1, 1), (-250, 250)], ids=["as it is", "mirrored, in other units"])
def test_a_loose_piece_of_the_source_is_named_and_its_place_kept(units, pair, tmp_path):
    source, target = pair
    is_loose = tear(source, **TEAR)
    source.obsm["spatial"] = turned(source.obsm["spatial"], 130) * units + 5000
    with raises_doubt("torn", "a tear in the source.*align each piece") as caught:
        det.tl.align(source, target, pieces=False)
    assert diagnostics(source)["warnings"] == str(caught[0].message)
    *centre, distance = map(float, re.search(r"\((.*), (.*)\).*about (\S+) of", str(caught[0].message)).groups())
    assert is_loose[KDTree(source.obsm["spatial"]).query(centre)[1]]
    assert distance == pytest.approx(TEAR["width"] * radius(source.obsm["truth"]), rel=0.3)
    source.write_h5ad(tmp_path / "source.h5ad")
    stored = ad.read_h5ad(tmp_path / "source.h5ad")
    assert diagnostics(stored)["torn"] == "source"
    assert_better_place(stored, is_loose)


def test_a_loose_piece_of_the_target_is_named(pair):
    source, target = pair
    before = target.obsm["spatial"].copy()
    is_loose, nearest = tear(target, **TEAR), KDTree(before).query(source.obsm["truth"])[1]
    source.obsm["truth"] += (target.obsm["spatial"] - before)[nearest]
    with pytest.warns(det.AlignmentWarning, match="a tear in the target"):
        det.tl.align(source, target, pieces=False)
    assert_better_place(source, is_loose[nearest])


def test_the_uncertainty_reaches_the_better_place_for_the_loose_piece_alone(pair):
    source, target = pair
    is_loose = tear(source, **TEAR)
    with pytest.warns(det.AlignmentWarning, match="a tear"):
        det.tl.align(source, target, pieces=False)
    det.tl.uncertainty(source, target)
    radii = source.obs["spatial_aligned_uncertainty"].to_numpy() / radius(source.obsm["truth"])
    assert (misses(source, source.obsm["spatial_aligned"]) < radii)[is_loose].mean() > 0.8
    assert np.quantile(radii[~is_loose], 0.9) < 0.1


def without_strip(source, target):
    """The gap of a tear, with nothing moved."""
    along = source.obsm["truth"][:, 0]
    return source[(along < np.quantile(along, 0.55)) | (along > np.quantile(along, 0.75))].copy(), target


def with_other_ends_cut(source, target):
    return cropped(source, 0.25, 0), cropped(target, 0.25, np.pi)


@pytest.mark.parametrize("damage", [without_strip, with_other_ends_cut])
def test_tissue_that_is_only_missing_is_no_tear(damage, pair):
    source, target = damage(*pair)
    det.tl.align(source, target)
    assert not {"torn", "loose_piece", "pieces"} & set(diagnostics(source))
    assert np.median(misses(source, source.obsm["spatial_aligned"])) < 0.03


@pytest.mark.parametrize("k", [0, 1])
def test_a_stack_of_two_names_its_torn_section(k, pair):
    tear(pair[k], **TEAR)
    with pytest.warns(det.AlignmentWarning, match=f"a tear or a fold in '{k}':"):
        det.tl.align_stack(list(pair))
    assert table(pair[0], "sections")["doubtful"].tolist() == [k == 0, k == 1]
