"""Stacks whose sections do not all have the same genes."""

import logging

import numpy as np
import pytest
from stacks import clean, deal, disturb, errors, quickly, radius, small, table

import det

pytestmark = pytest.mark.slow


def with_genes(sections, genes):
    """Each section with the genes at these places alone, or with all for `None`."""
    return [own if kept is None else own[:, list(kept)].copy() for own, kept in zip(sections, genes, strict=True)]


def test_one_narrow_section_takes_no_genes_from_the_others(section):
    sections = disturb(deal(section("slideseq_ovary/1h"), 6))
    sections[3] = sections[3][:, :3].copy()
    with pytest.warns(det.AlignmentWarning, match="'3'"):
        det.tl.align_stack(sections)
    assert errors(sections[:3] + sections[4:]).max() < 0.04


def test_neighbours_that_share_genes_suffice(section):
    sections = disturb(deal(section("xenium_mouse_brain/ctx_hp"), 6))
    sections = with_genes(sections, [range(30 * k, 30 * k + 90) for k in range(6)])
    det.tl.align_stack(sections)
    assert table(sections[0], "pairs")["used"].all()
    assert errors(sections).max() < 0.04


@pytest.mark.filterwarnings("ignore:The pose is unconfirmed")
def test_next_neighbours_without_a_shared_gene_are_not_used():
    sections = with_genes(small(3), [range(20), None, range(20, 40)])
    quickly(sections)
    assert table(sections[0], "pairs")["status"].tolist() == ["used", "chance", "used"]
    assert errors(sections).max() < 0.1


@pytest.mark.parametrize(("n_genes", "by_pair"), [(20, False), (19, True)])
def test_one_basis_serves_while_it_keeps_half_of_the_genes(n_genes, by_pair, caplog):
    sections = with_genes(small(), [None, None, range(n_genes), None])
    with caplog.at_level(logging.INFO, "det"):
        quickly(sections, label_key="layer")
    assert ("each pair gets its own PCA. section '1' and section '2' share 19" in caplog.text) == by_pair
    for own, expected in zip(sections, clean(), strict=True):
        np.testing.assert_allclose(own.obsm["spatial_aligned"], expected, rtol=0, atol=0.1 * radius(expected))
        assert (own.obs["layer_transferred"] == own.obs["layer"]).mean() > 0.7


def test_a_section_whose_names_match_by_accident_is_named():
    sections = small()
    sections[2].var_names = [*sections[2].var_names[:3], *(f"other{k}" for k in range(37))]
    with pytest.warns(det.AlignmentWarning, match="only 3 shared genes.*section '2' has 40 genes.*other0"):
        quickly(sections)


def test_a_blank_section_is_bridged_where_pairs_have_their_own_basis():
    sections = with_genes(small(), [None, range(5), None, None])
    sections[1].X = sections[1].X * 0
    with pytest.warns(det.AlignmentWarning, match="No neighbour matches '1' better"):
        quickly(sections, label_key="layer")
    assert errors(sections[:1] + sections[2:]).max() < 0.1
