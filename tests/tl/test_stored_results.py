"""A pair, a stack and a cohort store their results, and read `label_key`, in one way."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from slices import QUICK, pair

import det

KEY = "spatial_aligned"


def as_pair(moving, fixed, **options):
    det.tl.align(moving, fixed, **QUICK | options)


def as_stack(moving, fixed, **options):
    det.tl.align_stack([fixed, moving], reference=0, **QUICK | options)


def as_cohort(moving, fixed, **options):
    det.tl.align_samples([fixed, moving], reference=0, **QUICK | options)


kinds = pytest.mark.parametrize("align", [as_pair, as_stack, as_cohort])
pytestmark = pytest.mark.filterwarnings("ignore::det.AlignmentWarning")


@kinds
@pytest.mark.parametrize("features", ["shared", "separate", "none"])
def test_label_key_writes_what_transfer_labels_would(align, features):
    moving, fixed = pair()
    align(moving, fixed, label_key="cell_type", features=features, levels="auto", prealigned=True, model="rigid")
    for giver, receiver in [(moving, fixed), (fixed, moving)]:
        expected = det.tl.transfer_labels(giver, receiver, "cell_type", copy=True).obs
        name = "cell_type_transferred_confidence"
        # A set fits its own basis, so its scores differ a little.
        assert np.nanmean(np.abs(receiver.obs[name] - expected[name])) < 0.01


@kinds
def test_a_column_without_labels_only_receives_and_measurements_are_refused_at_once(align, monkeypatch):
    moving, fixed = pair()
    moving.obs["cell_type"] = np.nan
    align(moving, fixed, label_key="cell_type")
    assert "cell_type_transferred" in moving.obs and "cell_type_transferred" not in fixed.obs
    monkeypatch.setattr("det.core.algorithm.hierarchy.solve", lambda *_, **__: pytest.fail("a level ran"))
    fixed.obs["depth"] = np.linspace(0, 1, fixed.n_obs)
    with pytest.raises(TypeError, match="holds measurements"):
        align(moving, fixed, label_key="depth")


@kinds
def test_a_rerun_removes_the_labels_of_both_sides_unless_it_repeats_the_result(align, caplog):
    moving, fixed = pair()
    align(moving, fixed, label_key="cell_type")
    align(moving, fixed)
    assert all("cell_type_transferred" in side.obs for side in (moving, fixed))
    align(moving, fixed, levels=[det.Level(linear="rigid", nonrigid=False, n_samples=None, max_iter=5)])
    assert not any("cell_type_transferred" in side.obs for side in (moving, fixed))
    assert caplog.text.count("what rested on the earlier alignment") == 2


def test_a_pair_leaves_nothing_of_a_stack_also_after_concat():
    moving, fixed = pair()
    as_stack(moving, fixed)
    det.tl.uncertainty(moving, fixed)
    moving = ad.concat([moving])
    as_pair(moving, pair()[1])
    assert not {f"{KEY}_bridged", f"{KEY}_uncertainty"} & set(moving.obs) and f"{KEY}_3d" not in moving.obsm


def test_coordinates_in_3d_that_are_the_input_stay():
    moving, fixed = pair()
    as_stack(moving, fixed)
    before = moving.obsm[f"{KEY}_3d"]
    as_pair(moving, pair()[1], spatial_key=(f"{KEY}_3d", "spatial"), levels="auto", model="rigid", prealigned=True)
    np.testing.assert_array_equal(moving.obsm[f"{KEY}_3d"], before)


def test_the_slices_of_one_object_receive_one_set_of_categories_with_their_colours():
    adata = ad.concat(pair(), label="section", index_unique="-")
    names = np.where(np.arange(adata.n_obs) % 2, "shared", np.where(adata.obs["section"] == "0", "z", "a"))
    adata.obs["kind"] = pd.Categorical(names, ["z", "shared", "a"])
    adata.uns["kind_colors"] = ["#000001", "#000002", "#000003"]
    det.tl.align_stack(adata, library_key="section", label_key="kind", **QUICK)
    assert adata.obs["kind_transferred"].dtype == adata.obs["kind"].dtype
    assert list(adata.uns["kind_transferred_colors"]) == adata.uns["kind_colors"]


def test_a_warning_that_is_an_error_leaves_no_file(tmp_path):
    views = [side[:350] for side in pair()]
    with pytest.raises(ad.ImplicitModificationWarning), warnings.catch_warnings():
        warnings.filterwarnings("error", "Results were written to a view")
        det.tl.align_stack(views, out_dir=tmp_path, **QUICK)
    assert list(tmp_path.iterdir()) == []
