import anndata as ad
import numpy as np
import pytest
import scipy.sparse as sp
from slices import contents, logged, pair

import det

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("target_sum", [None, 1e4])
def test_sparse_and_dense_slices_get_one_total(target_sum):
    source, target = pair()
    target.X = target.X.toarray() * 3
    target.X[0] = 0
    counts, before = np.vstack([source.X.toarray(), target.X]), contents(source)["X"]
    det.pp.normalize([source, target], target_sum=target_sum)
    assert sp.issparse(source.layers["lognorm"])
    expected = logged(counts, target_sum or np.median(np.delete(counts.sum(1), 400)))
    result = np.vstack([source.layers["lognorm"].toarray(), target.layers["lognorm"]])
    np.testing.assert_allclose(result, expected, rtol=1e-5)
    np.testing.assert_array_equal(source.X.toarray(), before)


def test_a_logged_slice_is_not_logged_again_and_sets_the_total():
    source, target = pair()
    target.X = logged(target.X, 1e4)
    source, target = det.pp.normalize([source, target], copy=True)
    np.testing.assert_array_equal(target.layers["lognorm"], target.X)
    np.testing.assert_allclose(source.layers["lognorm"].toarray(), logged(source.X, 1e4), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"), [({"target_sum": 0}, "target_sum"), ({"layer": "lognorm"}, "overwrite")]
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        det.pp.normalize(pair(), **options)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_matrix])
def test_a_missing_value_stays_missing_and_does_not_raise_the_others(storage):
    values = np.tile(np.arange(1, 13, dtype=np.float32), (50, 1))
    wanted = np.log1p(values)
    values[::2, 6:] = wanted[::2, 6:] = np.nan
    adata = ad.AnnData(storage(values))
    det.pp.normalize(adata)
    np.testing.assert_allclose(sp.csr_matrix(adata.layers["lognorm"]).toarray(), wanted, rtol=1e-5)
