import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from slices import aligned, clean, distance, pair

import det

pytestmark = [
    pytest.mark.filterwarnings("error::det.AlignmentWarning"),
    pytest.mark.filterwarnings("ignore:Variable names are not unique"),
]
IDS = [f"ENSMUSG{index:011d}" for index in range(40)]


def named(*names, **columns):
    return ad.AnnData(np.ones((2, len(names))), var=pd.DataFrame(columns, index=list(names)))


def with_columns(adata, values, names):
    var = pd.DataFrame(index=[*adata.var_names, *names])
    return ad.AnnData(sp.hstack([adata.X, sp.csr_matrix(values)], format="csr"), var=var, obsm=dict(adata.obsm))


def test_genes_in_another_order():
    source, target = pair()
    source = source[:, np.random.default_rng(0).permutation(40)].copy()
    np.testing.assert_array_equal(aligned(source, target), clean())


def test_another_case():
    source, target = pair()
    source.var_names = source.var_names.str.upper()
    np.testing.assert_array_equal(aligned(source, target), clean())


def test_columns_of_one_name_are_summed():
    source, target = pair()
    counts = source.X.toarray()
    half = counts[:, :3] // 2
    counts[:, :3] -= half
    source.X = sp.csr_matrix(counts)
    np.testing.assert_array_equal(aligned(with_columns(source, half, source.var_names[:3]), target), clean())


@pytest.mark.parametrize("gene_key", [None, "symbol", ("symbol", None)])
def test_ids_on_one_side_with_symbols_in_a_column(gene_key):
    source, target = pair()
    source.var["symbol"] = pd.Categorical(source.var_names)
    source.var_names = IDS
    np.testing.assert_array_equal(aligned(source, target, gene_key=gene_key), clean())


def test_ids_with_versions():
    source, target = pair()
    source.var_names, target.var_names = [f"{name}.{index % 7}" for index, name in enumerate(IDS)], IDS
    assert distance(aligned(source, target), clean()) < 1e-4


def test_controls_are_left_out():
    names = ["Blank-12", "NegControlProbe_00042", "BLANK_0006", "NegPrb3", "UnassignedCodeword_0001", "SystemControl7"]
    noise = np.random.default_rng(0).poisson(30, (400, len(names)))
    source, target = (with_columns(adata, noise, names) for adata in pair())
    np.testing.assert_array_equal(aligned(source, target), clean())


@pytest.mark.parametrize(
    ("first", "second", "shared"),
    [
        (["c", "a", "b", "a"], ["a", "c"], ["c", "a"]),
        (["Dl", "dl", "Gfap"], ["dl", "GFAP"], ["dl", "Gfap"]),
        (["Dl", "dl", "Gfap"], ["DL", "GFAP"], ["Gfap"]),
        (["AC004556.1", "blanks", "Negr1"], ["AC004556.3", "blanks", "Negr1"], ["blanks", "Negr1"]),
    ],
)
def test_names_that_only_look_alike_stay_apart(first, second, shared):
    assert det.pp.intersect_genes([named(*first), named(*second)]).tolist() == shared


def test_default_names_do_not_match_by_position():
    slices = [named("0", "1", "2", gene=["a", "b", "c"]), named("0", "1", "2", gene=["c", "d", "a"])]
    assert det.pp.intersect_genes(slices).tolist() == ["a", "c"]


def test_no_shared_genes_gives_examples_from_both_sides():
    source, target = pair()
    source.var_names = IDS
    with pytest.raises(ValueError, match=f"no shared genes.*{IDS[0]}.*Gene0.*gene_key.*guide_key"):
        aligned(source, target)
    with pytest.raises(ValueError, match=f"{IDS[0]}.*Gene0"):
        det.pp.intersect_genes([source, target])


def test_few_shared_genes_warn_with_examples_from_both_sides():
    source, target = pair()
    source.var_names = [*source.var_names[:3], *IDS[3:]]
    with pytest.warns(det.AlignmentWarning, match=f"only 3 shared genes.*{IDS[3]}.*Gene3"):
        assert np.isfinite(aligned(source, target)).all()


def test_a_missing_gene_key_lists_the_columns():
    with pytest.raises(KeyError, match="no column 'symbol'.*'gene'"):
        det.pp.intersect_genes([named("a", gene=["x"]), named("a")], gene_key="symbol")


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("filtered", [False, True])
def test_row_numbers_give_way_to_symbols(first, filtered):
    source, target = pair()
    source = source[:, ::-1].copy()
    for adata in (source, target):
        numbers = (first + np.arange(40) * (1 + filtered)).astype(str)
        adata.var = pd.DataFrame({"features": adata.var_names.to_numpy()}, index=numbers)
    np.testing.assert_array_equal(aligned(source, target), clean())


@pytest.mark.parametrize("symbols", [{}, {"symbol": ["Gfap", "Mbp", "Sept4"]}])
def test_entrez_ids_are_matched(symbols):
    slices = [named("14580", "17196", "18952", **symbols), named("18952", "14580", symbol=["Septin4", "Gfap"])]
    assert det.pp.intersect_genes(slices).tolist() == ["14580", "18952"]


def test_bare_numbers_are_warned_of_if_the_genes_do_not_look_alike(section):
    source, target = section("starmap_mpfc/BZ5"), section("starmap_mpfc/BZ9")
    for adata in (source, target):
        adata.var = pd.DataFrame(index=np.arange(adata.n_vars).astype(str))
    det.pp.joint_pca([source, target])
    target.X = target.X[:, np.roll(np.arange(target.n_vars), 7)]
    with pytest.warns(det.AlignmentWarning, match="row numbers"):
        det.pp.joint_pca([source, target])


@pytest.mark.parametrize("prefix", ["mm10___", "GRCh38_", "mm10---", "GRCh38-", "mm10-2020-A_", "Sscrofa11.1__"])
def test_a_genomes_prefix_is_ignored(prefix):
    source, target = pair()
    source.var_names = prefix + source.var_names
    np.testing.assert_array_equal(aligned(source, target), clean())


def test_of_two_genomes_the_one_in_the_others_spelling_is_matched():
    both = named("GRCh38_GFAP", "mm10___Gfap", "mm10___Mbp", "GRCh38_MBP")
    assert det.pp.intersect_genes([both, named("Mbp", "Gfap")]).tolist() == ["mm10___Gfap", "mm10___Mbp"]
