import logging
import pickle
import tracemalloc
import weakref

import anndata as ad
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from slices import aligned, clean, distance, logged, pair

import det
from det._adata.expression import Expression
from det.pp import _basis
from det.pp._basis import GeneBasis

pytestmark = pytest.mark.filterwarnings("error")


def scores(slices, **options):
    det.pp.joint_pca(slices, **options)
    return np.vstack([adata.obsm["X_joint_pca"] for adata in slices])


def likeness(first, second):
    """The correlation of the distances between cells, which no turn of the axes changes."""
    return np.corrcoef(pdist(first[:: 1 + len(first) // 300]), pdist(second[:: 1 + len(second) // 300]))[0, 1]


def z_scores(counts):
    values = logged(counts)
    return (values - values.mean(0)) / values.std(0)


def test_equals_scikit_learn_on_the_stacked_normalised_counts():
    slices = pair()
    expected = PCA(10, svd_solver="full").fit_transform(logged(sp.vstack([a.X for a in slices])).astype(float))
    result = scores(slices, n_comps=10)
    np.testing.assert_allclose(result * np.sign((result * expected).sum(0)), expected, atol=2e-3)
    np.testing.assert_allclose(slices[0].uns["det"]["X_joint_pca"]["variance"], expected.var(0, ddof=1), rtol=1e-4)


def test_the_order_of_rows_and_of_slices_changes_only_rounding():
    source, target = pair()
    order = np.random.default_rng(0).permutation(400)
    expected = scores([source, target], n_comps=10)
    result = scores([target, source[order].copy()], n_comps=10)
    np.testing.assert_allclose(result[400:], expected[:400][order], atol=1e-3)


RAW, LOG = (lambda x: x, "raw counts"), (logged, "log-normalised")
SCALED, NORMALIZED = (z_scores, "z-scores"), (lambda x: np.expm1(logged(x)), "not logged")


@pytest.mark.parametrize(
    ("kinds", "tolerance"),
    [
        ((RAW, LOG), 1e-3),
        (((lambda x: sp.csr_matrix(logged(x, 1e4)), "log-normalised"), RAW), 1e-3),
        (((lambda x: logged(x) / np.log(2), "log-normalised"), RAW), 1e-3),
        (((lambda x: np.log1p(x.toarray()), "log-normalised"), RAW), 1e-3),
        (((lambda x: logged(x, 1e4), "log-normalised"), LOG), 1e-3),
        ((NORMALIZED, NORMALIZED), 1e-3),
        (((lambda x: np.expm1(logged(x, 1)), "not logged"), (lambda x: np.expm1(logged(x, 1e6)), "not logged")), 1e-3),
        ((LOG, LOG), 0.01),
        ((SCALED, RAW), 0.02),
        ((SCALED, SCALED), 0.05),
    ],
)
def test_what_x_holds_is_detected_and_logged_once(kinds, tolerance, caplog):
    source, target = slices = pair()
    for adata, (change, _) in zip(slices, kinds, strict=True):
        adata.X = change(adata.X)
    with caplog.at_level(logging.INFO, "det"):
        result = aligned(source, target)
    for message, (_, name) in zip([line for line in caplog.messages if ".X holds" in line], kinds, strict=True):
        assert name in message
    assert distance(result, clean()) < tolerance
    assert likeness(np.vstack([a.obsm["X_joint_pca"] for a in slices]), scores(pair())) > 1 - 2 * tolerance


@pytest.mark.parametrize("largest", [(2, 2.5), (18, 22), (4000, 5000)])
def test_intensities_of_one_kind_are_treated_alike(largest):
    values = np.random.default_rng(0).gamma(2, size=(200, 15))
    result = scores([ad.AnnData(values * top / values.max()) for top in largest])
    assert likeness(result[:200], result[200:]) > 0.999


@pytest.mark.parametrize("logged", [False, True])
def test_missing_values_do_not_set_cells_apart(logged):
    rng = np.random.default_rng(0)
    values = rng.poisson(rng.uniform(50, 100, 30), (400, 30)).astype(np.float32)
    values = np.log1p(values) if logged else values
    values[:100, :10] = np.nan
    result = scores([ad.AnnData(values[::2]), ad.AnnData(values[1::2])])[:200]
    assert np.linalg.norm(result[:50].mean(0) - result[50:].mean(0)) < 0.5 * np.sqrt(result[50:].var(0).sum())


def test_empty_cells_and_genes_and_nan_give_a_result_for_every_cell():
    source, target = slices = pair()
    for adata in slices:
        values = adata.X.toarray()
        values[:5], values[:, 0], values[:, 1], values[7:9], values[20, 3] = 0, 0, 4, np.nan, np.nan
        adata.X = values
    assert distance(aligned(source, target), clean()) < 0.05


@pytest.mark.parametrize("dense", [False, True])
def test_genes_filled_in_by_an_outer_concat_are_left_out(dense):
    source, target = pair()
    parts = [source[:, :32].copy(), target[:, 8:].copy()]
    for part in parts if dense else ():
        part.X = part.X.toarray()
    both = ad.concat(parts, join="outer", index_unique="-")
    np.testing.assert_array_equal(scores([both[:400].copy(), both[400:].copy()]), scores(parts))


@pytest.mark.parametrize(("n_cells", "n_genes", "n_comps"), [(400, 1, 1), (400, 3, 3), (6, 40, 11)])
def test_fewer_genes_or_cells_than_components(n_cells, n_genes, n_comps):
    source, target = (adata[:n_cells, :n_genes].copy() for adata in pair())
    assert np.isfinite(aligned(source, target)).all()
    assert source.obsm["X_joint_pca"].shape == (n_cells, n_comps)


def test_one_hot_classes_stay_equally_far_apart():
    result = scores([ad.AnnData(np.eye(12)[np.arange(n_cells) % 12]) for n_cells in (50, 80)])
    assert result.shape[1] == 11
    np.testing.assert_allclose(pdist(result[:12]), np.log(2) * np.sqrt(2), rtol=1e-4)


def test_expression_without_variance_is_refused():
    with pytest.raises(ValueError, match="same expression"):
        scores([ad.AnnData(np.full((30, 12), 3.0)) for _ in range(2)])


def test_n_top_genes_keeps_the_most_variable():
    slices = pair()
    variance = logged(sp.vstack([adata.X for adata in slices])).var(0)
    assert scores(slices, n_top_genes=7).shape[1] == 7
    assert set(slices[0].uns["det"]["X_joint_pca"]["genes"]) == set(slices[0].var_names[np.argsort(variance)[-7:]])


def test_library_key_equals_a_list_in_any_order_of_rows():
    both = ad.concat(pair(), label="section", index_unique="-")
    order = np.random.default_rng(0).permutation(800)
    result = det.pp.joint_pca(both[order], library_key="section", n_comps=10, copy=True).obsm["X_joint_pca"]
    np.testing.assert_allclose(result, scores(pair(), n_comps=10)[order], atol=1e-3)


def test_copies_come_in_the_form_given():
    slices = dict(zip("ab", pair(), strict=True))
    copies = det.pp.joint_pca(slices, copy=True)
    assert [("X_joint_pca" in copies[name].obsm, "X_joint_pca" in slices[name].obsm) for name in "ab"] == [(1, 0)] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_comps": 0}, "n_comps"),
        ({"n_top_genes": 2.5}, "n_top_genes"),
        ({"key_added": "spatial"}, "overwrite"),
        ({"library_key": "cell_type"}, "one AnnData"),
        ({"layer": ("a", "b", "c")}, "3 names for 2"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        scores(pair(), **options)


def test_a_streamed_fit_holds_one_slice_and_a_bounded_sample_and_can_be_pickled(monkeypatch):
    whole = GeneBasis.fit(map(Expression.from_anndata, pair()), n_comps=5)
    monkeypatch.setattr(_basis, "_SAMPLE_CELLS", 1600)
    assert [sample.rows.shape[0] for sample in _basis.draw_samples(map(Expression.from_anndata, pair() * 4))] == [
        200
    ] * 8
    matrices = []

    def visit(index):
        assert all(matrix() is None for matrix in matrices)
        expression = Expression.from_anndata(pair()[index % 2])
        matrices.append(weakref.ref(expression.matrix))
        return expression

    basis = pickle.loads(pickle.dumps(GeneBasis.fit(map(visit, range(8)), n_comps=5)))
    other = pair()[0][:, ::-1]
    assert likeness(basis.project(Expression.from_anndata(other)), whole.project(Expression.from_anndata(other))) > 0.98
    with pytest.raises(ValueError, match="lacks 10 genes"):
        basis.project(Expression.from_anndata(other[:, :30]))


def test_threads_change_no_bit_and_memory_stays_below_a_dense_copy(monkeypatch):
    monkeypatch.setattr(_basis, "_SAMPLE_CELLS", 10_000)
    counts = sp.random(50_000, 600, 0.01, "csr", np.float32, np.random.default_rng(0)).ceil()
    slices = [ad.AnnData(counts), ad.AnnData(counts[::-1])]
    tracemalloc.start()
    try:
        result = scores(slices, n_comps=5, n_jobs=2)
        assert tracemalloc.get_traced_memory()[1] < 0.6 * 4 * 50_000 * 600
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(result, scores(slices, n_comps=5, n_jobs=1))
    np.testing.assert_allclose(result, result[::-1], atol=1e-5)


def test_progress_is_shown_when_asked_for(capsys):
    scores(pair())
    assert not capsys.readouterr().err
    scores(pair(), progress=True)
    assert "800/800" in capsys.readouterr().err
