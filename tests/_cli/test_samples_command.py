import json

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from stacks import disturb

import det
from det._cli import main
from det.io._manifest import MANIFEST
from det.io._sheet import Sheet

FILES = ["007.h5ad", "b.h5ad", "c.h5ad", "d.h5ad"]
SHEET = "sample,condition\n007,KO\nb,WT\nc,KO\nd,WT\n"


@pytest.fixture(scope="module")
def samples():
    samples = disturb([det.datasets.synthetic(500, n_genes=40, rng=seed)[1] for seed in range(4)])
    for sample in samples[::2]:
        sample.X = sample.X.toarray()
        sample.X[:, 3] *= 6
    return samples


@pytest.fixture(autouse=True)
def inputs(samples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for sample, name in zip(samples, FILES, strict=True):
        sample.write_h5ad(name)


@pytest.mark.slow
def test_a_sheet_of_files_gives_the_frame_and_the_changed_gene(samples, tmp_path):
    (tmp_path / "meta").mkdir()
    rows = [f"../{FILES[k]};{condition};é" for k, condition in ((3, "WT"), (0, "KO"), (1, "WT"), (2, "KO"))]
    (tmp_path / "meta/sheet.csv").write_text("\r\n".join(["File;Genotype;m/f", *rows, ";;"]), encoding="utf-8-sig")
    options = ["--groupby", "genotype", "--groups", "KO", "WT", "--label-key", "label"]
    assert main(["samples", "--sheet", "meta/sheet.csv", "--out", "out", *options]) == 0
    tables = {
        "pairs.csv",
        "sections.csv",
        "cells.csv",
        "genes.csv",
        "composition.csv",
        "places.h5ad",
        "comparison.h5ad",
    }
    pictures = {"samples.png", "comparison.png", "report.html"}
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        *FILES,
        *tables,
        *pictures,
        "verdict.json",
        MANIFEST,
    }

    places = ad.read_h5ad("out/places.h5ad")
    assert dict(places.obs[["sample", "Genotype"]].to_numpy()) == {"007": "KO", "b": "WT", "c": "KO", "d": "WT"}
    expected = det.tl.compare(places, groupby="Genotype", groups=("KO", "WT")).var
    genes = pd.read_csv("out/genes.csv", index_col="gene")
    assert genes.index[0] == samples[0].var_names[3] and genes["log2_fold_change"].iloc[0] > 1.5
    np.testing.assert_allclose(genes["q_value"], expected.loc[genes.index, "q_value"], rtol=1e-5)
    assert set(json.loads((tmp_path / "out/verdict.json").read_text())["slices"]) == {"007", "b", "c", "d"}


@pytest.mark.slow
def test_a_sheets_columns_are_the_users_whatever_their_names(tmp_path):
    rows = zip(FILES, ["KO", "WT"] * 2, ["m1", "m1", "m2", "m2"], strict=True)
    lines = [f"{file},{condition},{mouse},50000,7,hippocampus" for file, condition, mouse in rows]
    (tmp_path / "sheet.csv").write_text("\n".join(["file,condition,sample,depth,n_cells,place", *lines]))
    assert (
        main(["samples", "--sheet", "sheet.csv", "--out", "out", "--replicate-key", "sample", "--model", "affine"]) == 0
    )
    places = ad.read_h5ad("out/places.h5ad")
    np.testing.assert_array_equal(places.obs["depth"], np.ravel(places.X.sum(1)))
    assert set(places.obs["place_original"]) == {"hippocampus"} and places.obs["place"].nunique() > 10
    assert ad.read_h5ad("out/comparison.h5ad").uns["det"]["compare"]["paired"]
    genes = pd.read_csv("out/genes.csv", index_col="gene")
    assert genes.iloc[0][["n_first", "n_second"]].tolist() == [2, 2] and genes.index[0] == "gene_3"


def test_a_sheets_numbers_are_read_as_its_spreadsheet_wrote_them(tmp_path):
    (tmp_path / "sheet.csv").write_text("sample;weight;batch;sex\na;20,5;1;f\n;;;\nRené;1.021;2;m\n", encoding="utf-8")
    sheet = Sheet.read(tmp_path / "sheet.csv").with_numbers(["weight", "batch", "sex"])
    rows = sheet.rows_of(["Rene\N{COMBINING ACUTE ACCENT}", "a"], [None] * 2)
    assert rows.to_dict("list") == {"weight": [1021, 20.5], "batch": [2, 1], "sex": ["m", "f"]}
    assert rows["batch"].dtype.kind == "i"


@pytest.mark.parametrize(
    "text",
    [
        SHEET,
        "My animals\n\nCondition\tSample ID\nWT\td\nKO\tc \nWT\tb\nKO\t007\nKO\tlost\n",
        "file,condition\nC:\\data\\007.h5ad,KO\nb.h5ad,WT\nelsewhere/c.h5ad,KO\nd,WT\n",
    ],
)
def test_samples_are_found_in_the_sheet_by_name_or_by_file(text, tmp_path):
    (tmp_path / "sheet.csv").write_text(text)
    rows = Sheet.read(tmp_path / "sheet.csv").rows_of(["007", "b", "c", "d"], [tmp_path / name for name in FILES])
    assert rows.squeeze().to_dict() == {"007": "KO", "b": "WT", "c": "KO", "d": "WT"}


def test_the_samples_column_may_be_named_as_in_obs(tmp_path):
    (tmp_path / "sheet.csv").write_text(SHEET.replace("sample", "Animal"))
    rows = Sheet.read(tmp_path / "sheet.csv", "animal").rows_of(["d", "c", "b", "007"], [None] * 4)
    assert rows["condition"].tolist() == ["WT", "KO", "WT", "KO"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SHEET.replace("007", "7"), "", "no rows for the sample '007'"),
        (SHEET + "b,KO\n", "", "2 rows for the sample 'b'"),
        (SHEET.replace("d,WT", "d,"), "", "empty for ['d']"),
        (SHEET.replace("d,WT", "d,wt"), "", "differ only in their spelling"),
        (SHEET.replace("d,WT", "d,Het"), "", "--groups"),
        (SHEET.replace("WT", "contrôle"), "", "CSV UTF-8"),
        (SHEET, "--groups KO control", "Pass two of those"),
        (SHEET, "--groupby genotype", "--groupby"),
        (SHEET.replace("d,WT", "d,"), "--groups KO WT", "empty for ['d']"),
        (SHEET.replace("c,KO", "c,K0"), "--groups KO WT", "'K0' for ['c']"),
        (SHEET.replace("c,KO", "c,KO."), "--groups KO WT", "'KO.' for ['c']"),
        (SHEET, "--covariates sex", "no column 'sex'"),
        ("sample,condition,g\n007,KO,1.5\nb,WT,2\nc,KO,#DIV/0!\nd,WT,3\n", "--covariates g", "'#DIV/0!', which is not"),
        (SHEET, "--replicate-key mouse", "no column 'mouse'"),
        ("sample,condition,Day\n007,KO,1\nb,WT,2\nc,KO,1\nd,WT,2\n", "--covariates day", "told from 'Day'"),
        ("mouse,condition\n1,KO\n", "", "a column `sample` or `file`"),
    ],
)
def test_a_wrong_sheet_is_named_before_any_alignment(text, options, message, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(det.tl, "align_samples", pytest.fail)
    (tmp_path / "sheet.csv").write_text(text, encoding="cp1252")
    assert main(["samples", *FILES, "--sheet", "sheet.csv", "--out", "out", *options.split()]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
