import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import KDTree

from det.core.runtime.parallel import threads
from det.datasets import synthetic


def linear_part(src):
    """The affine map from the truth to the source, and the size of what it leaves, in radii."""
    truth, moved = (src.obsm[key] - src.obsm[key].mean(0) for key in ("spatial_true", "spatial"))
    matrix = np.linalg.lstsq(truth, moved)[0]
    return matrix.T, np.linalg.norm(moved - truth @ matrix) / np.linalg.norm(moved)


def test_slices_have_the_asked_shape_and_counts():
    src, tgt = synthetic((600, 900), n_genes=40, n_counts=50)
    assert (src.shape, tgt.shape) == ((600, 40), (900, 40))
    assert sp.issparse(tgt.X) and tgt.X.has_canonical_format
    assert np.array_equal(tgt.X.data, tgt.X.data.round())
    assert tgt.X.sum(1).mean() == pytest.approx(50, rel=0.05)
    assert KDTree(tgt.obsm["spatial"]).query(src.obsm["spatial_true"])[0].min() > 0


def test_the_truth_puts_layers_on_layers():
    src, tgt = synthetic(3000)
    nearest = KDTree(tgt.obsm["spatial"]).query(src.obsm["spatial_true"])[1]
    assert (tgt.obs["layer"].to_numpy()[nearest] == src.obs["layer"].to_numpy()).mean() > 0.85


def test_expression_tells_cell_types_apart_across_slices():
    src, tgt = synthetic(1000)
    a, b = (np.sqrt(adata.X.toarray() / adata.X.toarray().sum(1, keepdims=True)) for adata in (src, tgt))
    assert (src.obs["label"].to_numpy()[(b @ a.T).argmax(1)] == tgt.obs["label"].to_numpy()).mean() > 0.8


def test_the_pose_is_the_one_asked_for():
    matrix, rest = linear_part(synthetic(300, warp=0, rotation=90, scale=2, mirror=True)[0])
    np.testing.assert_allclose(matrix, [[0, -2], [-2, 0]], atol=1e-9)
    assert rest < 1e-9


def test_the_warp_is_not_linear():
    assert 0.02 < linear_part(synthetic(1000, warp=0.05)[0])[1] <= 0.055


def test_rng_alone_decides_the_result():
    def generate(n_jobs, rng):
        with threads(n_jobs):
            return synthetic(1200, n_counts=1000, rng=rng)[0]  # two chunks

    one, two, other = generate(1, 0), generate(2, 0), generate(1, 1)
    assert (one.X != two.X).nnz == 0 and np.array_equal(one.obsm["spatial"], two.obsm["spatial"])
    assert not np.array_equal(one.obsm["spatial"], other.obsm["spatial"])


@pytest.mark.parametrize(
    "option", [{"n_cells": 0}, {"n_cells": (1, 2, 3)}, {"n_genes": 2.5}, {"warp": -1}, {"rotation": np.nan}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        synthetic(**option)
