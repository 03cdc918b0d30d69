import anndata as ad
import numpy as np
import pytest

import det


def slide(points):
    return ad.AnnData(np.zeros((len(points), 1), np.float32), obsm={"spatial": points})


def discs(counts, pitch):
    """In a row, each of radius 1; and each cell's disc."""
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(len(counts)), counts)
    places = np.sqrt(rng.random(len(labels))) * np.exp(2j * np.pi * rng.random(len(labels))) + pitch * labels
    return np.column_stack([places.real, places.imag]), labels


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_cores_are_numbered_by_size_in_any_unit(unit):
    points, labels = discs([500, 900, 700], 2.6)
    adata = slide(points * unit)
    assert det.pp.split_pieces(adata) is None
    assert adata.obs["piece"].tolist() == np.array(["2", "0", "1"])[labels].tolist()


def test_a_gap_parts_near_neighbours_or_joins_far_ones():
    points, labels = discs([30_000, 20_000], 2.06)
    assert det.pp.split_pieces(slide(points), copy=True).obs["piece"].nunique() == 1
    assert det.pp.split_pieces(slide(points), gap=0.04, copy=True).obs["piece"].cat.codes.tolist() == labels.tolist()
    assert det.pp.split_pieces(slide(discs([500, 900], 2.6)[0]), gap=1, copy=True).obs["piece"].nunique() == 1


def test_spots_off_the_tissue_and_without_a_place_have_no_piece():
    adata = slide(np.indices((30, 20), float).reshape(2, -1).T.copy())
    x = adata.obsm["spatial"][:, 0].copy()
    adata.obs["in_tissue"] = ((x < 16) | (x > 17)).astype(int)
    adata.obsm["spatial"][0] = np.nan
    det.pp.split_pieces(adata, key_added="tissue")
    assert adata.obs["tissue"].cat.codes.tolist() == [-1, *np.select([x < 16, x > 17], [0, 1], -1)[1:]]


@pytest.mark.parametrize("name", ["her2st_A/A1", "starmap_mpfc/BZ5", "slideseq_ovary/1h"])
def test_a_real_section_is_one_piece(name, section):
    assert set(det.pp.split_pieces(section(name), copy=True).obs["piece"].dropna()) == {"0"}


def test_a_gap_must_be_a_length():
    with pytest.raises(ValueError, match="gap=0 is out of range"):
        det.pp.split_pieces(slide(discs([50], 0)[0]), gap=0)
