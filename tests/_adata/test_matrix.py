from contextlib import ExitStack

import anndata as ad
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from slices import QUICK, aligned, clean, pair

import det
from det._adata import matrix
from det._adata.expression import read_genes
from det._adata.matrix import Matrix

pytestmark = pytest.mark.filterwarnings("error::det.AlignmentWarning")


def read_only(x):
    x = x.copy()
    for array in (x.data, x.indices, x.indptr) if sp.issparse(x) else (x,):
        array.flags.writeable = False
    return x


def unsorted(x):
    flipped = x[:, ::-1].sorted_indices()
    return read_only(sp.csr_matrix((flipped.data, x.shape[1] - 1 - flipped.indices, flipped.indptr), shape=x.shape))


STORAGES = {
    "csc": sp.csc_matrix,
    "csr_array": sp.csr_array,
    "csc_array": sp.csc_array,
    "unsorted": unsorted,
    "sparse int": lambda x: x.astype(np.int64),
    "sparse uint16": lambda x: x.astype(np.uint16),
    "dense": lambda x: x.toarray(),
    "fortran": lambda x: x.toarray(order="F"),
    "uint16": lambda x: x.toarray().astype(np.uint16),
    "float16": lambda x: x.toarray().astype(np.float16),
    "float64": lambda x: x.toarray().astype(np.float64),
    "read-only sparse": read_only,
    "read-only dense": lambda x: read_only(x.toarray()),
    "dask": lambda x: da.from_array(x.toarray(), chunks=(150, 25)),
    "dask csr": lambda x: da.from_array(x, chunks=(150, -1), asarray=False),
}


def backed(adata, storage, path):
    adata.X = STORAGES[storage](adata.X)
    adata.write_h5ad(path)
    return ad.read_h5ad(path, backed="r")


@pytest.mark.parametrize("storage", STORAGES)
def test_any_storage_gives_the_clean_result_bit_for_bit(storage):
    source, target = (ad.AnnData(STORAGES[storage](a.X), obs=a.obs, var=a.var, obsm=dict(a.obsm)) for a in pair())
    np.testing.assert_array_equal(aligned(source, target), clean())


@pytest.mark.parametrize("storage", ["csr_array", "csc", "dense"])
def test_backed_slices_give_the_clean_result_and_their_files_are_untouched(storage, tmp_path):
    source, target = (backed(adata, storage, tmp_path / f"{i}.h5ad") for i, adata in enumerate(pair()))
    before = (tmp_path / "0.h5ad").read_bytes()
    np.testing.assert_array_equal(aligned(source, target), clean())
    assert source.isbacked
    assert (tmp_path / "0.h5ad").read_bytes() == before


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("storage", ["csr_array", "csc", "dense", "dask csr"])
def test_rows_come_back_in_place_across_blocks_and_chunks(storage, on_disk, tmp_path, monkeypatch):
    monkeypatch.setattr(matrix, "_CHUNK_ENTRIES", 1)
    monkeypatch.setattr(matrix, "_BLOCK_ENTRIES", 4000)
    adata = pair()[0]
    values = adata.X.toarray()
    stored = backed(adata, storage, tmp_path / "a.h5ad").X if on_disk else STORAGES[storage](adata.X)
    for rows in (None, np.flatnonzero(np.arange(400) % 3 > 0)):
        reader, expected = Matrix(stored, "X", rows), values if rows is None else values[rows]
        parts = reader.map(lambda where, chunk: (where, chunk.toarray()))
        assert len(parts) > 2
        assert sum(len(chunk) for _, chunk in parts) == len(expected)
        for where, chunk in parts:
            np.testing.assert_array_equal(chunk, expected[where])
        wanted = np.array([0, 5, 127, 128, 260])
        np.testing.assert_array_equal(reader.take(wanted).toarray(), expected[wanted])


@pytest.mark.parametrize("copy", [False, True])
@pytest.mark.parametrize("store", ["h5ad", "zarr"])
def test_a_lazy_anndata_is_taken_as_it_is(tmp_path, store, copy):
    source, target = pair()
    source.var["symbol"] = source.var_names
    source.var_names = [f"id{index}" for index in range(source.n_vars)]
    source.obsm["spatial"] = pd.DataFrame(source.obsm["spatial"], source.obs_names, ["x", "y"])
    for name, adata in zip("ab", (source, target), strict=True):
        getattr(adata, f"write_{store}")(tmp_path / f"{name}.{store}")
    with ExitStack() as files:
        paths = [tmp_path / f"{name}.{store}" for name in "ab"]
        lazy = [ad.experimental.read_lazy(files.enter_context(h5py.File(p)) if p.is_file() else p) for p in paths]
        source, target = det.tl.align(*lazy, label_key="cell_type", copy=copy, **QUICK) or lazy
        np.testing.assert_array_equal(source.obsm["spatial_aligned"], clean())
        det.tl.transfer_features(target, source, "Gene3")
        assert det.metrics.evaluate(source, target, label_key="cell_type")["jaccard"] > 0.5
        assert hasattr(source.X, "dask")


def test_counts_only_in_a_layer():
    source, target = pair()
    source.layers["counts"], target.layers["counts"] = source.X, target.X
    source.X = np.zeros(source.shape, np.float32)
    with pytest.raises(ValueError, match="all zero.*layer"):
        aligned(source, target)
    np.testing.assert_array_equal(aligned(source, target, layer="counts"), clean())
    source, target = (ad.AnnData(layers={"counts": a.X}, obs=a.obs, var=a.var, obsm=dict(a.obsm)) for a in pair())
    np.testing.assert_array_equal(aligned(source, target), clean())


def test_a_layer_that_one_slice_lacks_names_the_pair_form():
    source, target = pair()
    source.layers["counts"], source.X = source.X, np.ones(source.shape, np.float32)
    with pytest.raises(KeyError, match=r"adata_tgt has no layer.*layer=\('counts', None\)"):
        aligned(source, target, layer="counts")
    np.testing.assert_array_equal(aligned(source, target, layer=("counts", None)), clean())


def test_infinite_values_are_refused():
    source, target = pair()
    source.X.data[7] = -np.inf
    with pytest.raises(ValueError, match="adata_src.X has infinite values"):
        aligned(source, target)


def test_genes_are_read_by_name():
    adata = pair()[0]
    values = read_genes(adata, ["Gene7", "GENE2", "Gene7"])
    np.testing.assert_array_equal(values.toarray(), adata.X.toarray()[:, [7, 2, 7]])
    with pytest.raises(KeyError, match="Gfap.*Gene0"):
        read_genes(adata, ["Gfap"])
