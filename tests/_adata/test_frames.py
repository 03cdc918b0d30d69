import anndata as ad
import numpy as np
import pytest
from slices import QUICK, aligned, pair

import det
from det._adata.frames import frame_of, named_frame

pytestmark = pytest.mark.filterwarnings("error::det.AlignmentWarning")

TOOLS = {
    "labels": lambda one, other: det.tl.transfer_labels(one, other, "cell_type"),
    "features": lambda one, other: det.tl.transfer_features(one, other, "Gene0"),
    "matches": det.get.matches,
    "evaluate": det.metrics.evaluate,
}


def slices(count):
    """Slices of one tissue, each with coordinates of its own."""
    found = [pair()[k % 2] for k in range(count)]
    for k, adata in enumerate(found):
        adata.obsm["spatial"] = adata.obsm["spatial"] + 3 * k
    return found


def through_a_file(adata, path):
    getattr(adata, f"write_{path.suffix[1:]}")(path)
    return getattr(ad, f"read_{path.suffix[1:]}")(path)


@pytest.mark.parametrize("tool", TOOLS)
def test_a_target_that_has_moved_on_is_in_another_frame(tool):
    a, b, c = slices(3)
    aligned(a, b)
    aligned(b, c)
    with pytest.warns(det.AlignmentWarning, match="different frames"):
        TOOLS[tool](a, b)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_the_frame_survives_subsets_and_files(tmp_path, suffix):
    a, b, c, d = slices(4)
    aligned(a, b)
    aligned(c, d)
    a = a[::-3].copy()
    a.obsm["spatial_aligned"] = a.obsm["spatial_aligned"].astype(np.float32)
    a = through_a_file(a, tmp_path / f"a.{suffix}")
    det.get.matches(a, b)
    with pytest.warns(det.AlignmentWarning, match="different frames"):
        det.get.matches(a, d)


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1), slice(300)], ids=["same", "reversed", "filtered"])
def test_separate_runs_onto_one_target_share_its_frame(rows):
    a, target, c = slices(3)
    first, second = target.copy(), target[rows].copy()
    aligned(a, first)
    aligned(c, second)
    det.metrics.evaluate(a, c)
    det.metrics.evaluate(a, second)
    det.tl.transfer_labels(first, second, "cell_type")


@pytest.mark.parametrize("forgets", [False, True])
def test_a_chain_is_in_the_frame_of_its_end(forgets):
    a, b, c = slices(3)
    aligned(b, c)
    if forgets:
        b.uns.clear()
    aligned(a, b, spatial_key=("spatial", "spatial_aligned"))
    det.metrics.evaluate(a, c)


def test_coordinates_of_unknown_frame_go_with_any():
    a, b, c = slices(3)
    aligned(a, b)
    aligned(b, c)
    with pytest.warns(det.AlignmentWarning, match="different frames"):
        det.get.matches(ad.concat([a]), b)
    det.get.matches(ad.AnnData(a.X, var=a.var, obsm=dict(a.obsm)), b)
    a.obsm["spatial_aligned"] = det.get.transform(b)(a.obsm["spatial_aligned"])
    det.get.matches(a, b)


def test_a_stack_shares_the_frame_of_its_reference_alone():
    a, b, c, d = slices(4)
    first, second = (det.tl.align_stack([a, b], reference=k, copy=True, **QUICK) for k in (0, 1))
    with pytest.raises(ValueError, match="different frames"):
        det.tl.consensus([first[0], second[1]])
    aligned(c, a)
    det.get.matches(c, first[1])


def test_slides_on_one_lattice_have_frames_of_their_own():
    spots = np.indices((70, 70)).reshape(2, -1).T
    left, right = (ad.AnnData(obsm={"spatial": spots[rows]}) for rows in (slice(4000), slice(900, None)))
    assert not frame_of(left, "spatial").matches(frame_of(right, "spatial"))


def test_a_named_frame_is_that_of_its_content():
    frame = named_frame("atlas", np.arange(9), (25, 25))
    assert frame.matches(named_frame("atlas", np.arange(9), (25, 25)))
    assert not frame.matches(named_frame("atlas", np.arange(9), (10, 10)))
