"""The order in which sections' names are read."""

import logging

import anndata as ad
import numpy as np
import pandas as pd
import pytest

from det._adata.name_order import counts_up_and_down, report_reading, sort_names
from det._adata.stack_order import report_order
from det.io._slices import list_slices

WITH_DECIMALS_OR_SIGNS = [
    "z0.25 z0.5 z0.75 z1 z10.5",
    "z0.10 z0.5 z1.25",
    "bregma_-0.29 bregma_-0.09 bregma_+0.06 bregma_0.11",
    "bregma-1.5 bregma-0.25 bregma0 bregma+0.5",
    "z=−20um z=−3um z=5um",
    "-1.5mm -0.25mm 0.5mm",
    "-0.29 -0.04 1e-05 0.1",
    "a1_-0.29 a1_0.06 a2_-0.29 a2_-0.04",
]
OTHERS = [
    "s1 S2 S10",
    "S-1 S-2 S-10",
    "KO1 WT-1 WT-2",
    "S1-2 S1-10 S2-1",
    "1_2 1_10 2_1",
    "2024-01-05 2024-01-12 2024-02-01",
    "slide1.2 slide1.9 slide1.10 slide2.1",
    "v1.2.3 v1.2.10 v1.10.1",
    "z0.25.h5ad z0.5.h5ad z1.h5ad",
    "a b2 c",
]


def one_object(column):
    return ad.AnnData(obs=pd.DataFrame({"section": column}, [str(k) for k in range(len(column))]))


def names_of(adata):
    return [section.name for section in list_slices(adata, "section")]


@pytest.mark.parametrize("names", WITH_DECIMALS_OR_SIGNS + OTHERS)
def test_names_sort_by_their_numbers(names):
    given = np.random.default_rng(0).permutation(names.split()).tolist()
    for shuffled in (given, given[::-1]):
        assert [shuffled[k] for k in sort_names(shuffled)] == names.split()


@pytest.mark.parametrize("names", WITH_DECIMALS_OR_SIGNS[:-2])
def test_categories_that_were_only_sorted_as_text_do_not_give_the_order(names):
    names = names.split()
    as_in_a_file = one_object(names * 2)
    as_in_a_file.strings_to_categoricals()
    assert names_of(as_in_a_file) == names_of(one_object(pd.Categorical(names))) == names


def test_categories_that_were_chosen_give_the_order(caplog):
    front_to_back = ["bregma_+0.06", "bregma_-0.09", "bregma_-0.29"]
    assert names_of(one_object(pd.Categorical(front_to_back))) == front_to_back
    assert names_of(one_object(pd.Categorical(front_to_back[::-1], ordered=True))) == front_to_back
    adata = one_object(pd.Categorical(front_to_back[::-1]))
    report_order(list_slices(adata, "section"), "section")
    assert "stacked by the numbers in their names: 'bregma_-0.29', 'bregma_-0.09'" in caplog.text


@pytest.mark.parametrize(
    ("names", "level", "words"),
    [
        ("S-1 S-2", "INFO", "as a hyphen"),
        ("bregma-0.09 bregma-0.29", "WARNING", "as a hyphen, not as a minus, which gives the order 'bregma-0.09', "),
        ("z-2 z-1 z1", "WARNING", "as a minus sign"),
        ("S1.25 S1.5", "WARNING", "as a decimal point"),
        ("S1.9 S1.10", "WARNING", "as a separator"),
        ("S1 S2 S10", None, ""),
        ("bregma_-0.29 bregma_-0.09", None, ""),
    ],
)
def test_the_reading_is_logged_where_another_gives_another_order(names, level, words, caplog):
    with caplog.at_level(logging.INFO, "det"):
        report_reading(names.split())
    assert [record.levelname for record in caplog.records] == [level] * bool(level)
    assert words in caplog.text


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("m1_3_v2 m1_1_v2 m1_2_v2", True),
        ("z_-0.1 z_-0.2 z_0.3", True),
        ("z_-0.2 z_-0.1 z_+0.3", False),
        ("S10 S2 S1", False),
        ("z0.1 z0.15 z0.2", False),
        ("slide1_s1 slide2_s1 slide1_s2", False),
        ("b c a", False),
    ],
)
def test_one_number_that_goes_up_and_down_is_found(names, expected):
    assert counts_up_and_down(names.split()) == expected
