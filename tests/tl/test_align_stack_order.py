"""Sections that are given in a wrong order."""

import logging
import warnings

import pandas as pd
import pytest
from stacks import as_files, as_one, cut, disturb, quickly, small, table

import det

ALPHABETICAL = ["S1", "S10", "S2"]


@pytest.mark.parametrize(
    ("names", "is_logged"),
    [(ALPHABETICAL, True), (["S1", "S2", "S10"], False)],
)
def test_files_keep_their_order_and_numbers_against_it_are_logged(names, is_logged, tmp_path, caplog):
    paths = as_files(small(3), tmp_path / "in", [f"{name}.h5ad" for name in names])
    with caplog.at_level(logging.WARNING, "det"):
        quickly(paths, out_dir=tmp_path / "out")
    assert ("not by the numbers in their names" in caplog.text) == is_logged
    assert pd.read_csv(tmp_path / "out/sections.csv")["name"].tolist() == names


@pytest.mark.parametrize("order", [None, ["S1", "S2", "S10"]])
def test_alphabetical_categories_are_logged_unless_there_is_an_order(order, caplog):
    adata = as_one(small(3), ALPHABETICAL)
    adata.obs["section"] = adata.obs["section"].astype("category")
    with caplog.at_level(logging.WARNING, "det"):
        quickly(adata, library_key="section", order=order)
        det.tl.consensus(adata)
    assert caplog.text.count("alphabetically") == (order is None)


@pytest.mark.slow
def test_an_embryo_in_alphabetical_order_is_warned_of_also_from_the_cache_and_order_mends_it(section, tmp_path):
    # From belly to back. From side to side the last slab is the first one's mirror image, and hardly out of place.
    slabs = disturb(cut(section("bdtnp_fly_3d/stage5"), 12, axis=2))
    given = [slabs[k] for k in sorted(range(12), key=lambda k: f"S{k + 1}")]
    for _ in range(2):
        with pytest.warns(det.AlignmentWarning) as caught:
            det.tl.align_stack(given, cache_dir=tmp_path)
        assert any("out of order between '0' and '1'" in str(each.message) for each in caught)
        assert table(given[0], "sections")["doubtful"][:2].all()
    with warnings.catch_warnings():
        warnings.simplefilter("error", det.AlignmentWarning)
        det.tl.align_stack(given, order=slabs)
