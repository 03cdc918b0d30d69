import anndata as ad
import numpy as np
import pytest
from slices import QUICK, aligned, clean, contents, pair

import det
from det._adata import slots
from det._adata.slots import Slots, write_slots


def test_a_write_that_fails_is_undone_on_every_object():
    source, target = pair()
    before = [contents(source), contents(target)]
    good = Slots(obs={"new": np.ones(400), "cell_type": np.zeros(400)}, obsm={"spatial": None}, records={"a": 1})
    with pytest.raises(ValueError, match="shape"):
        write_slots((source, good), (target, Slots(obsm={"short": np.ones((3, 2))})))
    np.testing.assert_equal([contents(source), contents(target)], before)


@pytest.mark.parametrize("step", [1, 4, 9])
def test_ctrl_c_while_writing_leaves_nothing(step, monkeypatch):
    source, target = pair()
    before, put, calls = [contents(source), contents(target)], slots._put, []

    def interrupted(*arguments):
        put(*arguments)
        calls.append(None)
        if len(calls) == step:
            raise KeyboardInterrupt

    monkeypatch.setattr(slots, "_put", interrupted)
    with pytest.raises(KeyboardInterrupt):
        aligned(source, target)
    np.testing.assert_equal([contents(source), contents(target)], before)


def test_a_view_gets_the_results_with_a_warning_and_its_parent_is_unchanged():
    parent, target = pair()
    det.pp.joint_pca(parent, key_added="own")
    before, view = contents(parent), parent[:400]
    with pytest.warns(ad.ImplicitModificationWarning, match="view.*does not get them") as caught:
        np.testing.assert_array_equal(aligned(view, target), clean())
    assert len(caught) == 1
    assert det.get.transform(view).n_dims == 2
    np.testing.assert_equal(contents(parent), before)


def test_a_backed_view_is_refused_unless_copied(tmp_path):
    source, target = pair()
    source.write_h5ad(tmp_path / "a.h5ad")
    view = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")[:400]
    with pytest.raises(ValueError, match="to_memory.*copy=True"):
        aligned(view, target)
    moved, _ = det.tl.align(view, target, copy=True, **QUICK)
    np.testing.assert_array_equal(moved.obsm["spatial_aligned"], clean())


def test_an_entry_of_the_users_under_our_name_is_not_overwritten():
    source, target = pair()
    target.uns["det"] = "detected"
    with pytest.raises(ValueError, match="Rename"):
        aligned(source, target)
