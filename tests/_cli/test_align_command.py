import inspect
import json
import re
import subprocess
import sys

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import spatialdata as sd
import tifffile
import vendors
from matplotlib.figure import Figure
from matplotlib.image import imread
from slices import distance, pair
from warps import similarity

import det
from det._cli import main
from det._cli.inputs import read_cells, slice_name
from det.io._manifest import MANIFEST

OF_THE_SOURCE = {"source_cells.csv", "overlay.png", "report.html", "verdict.json"}
QUICK = ["--levels", "merfish", "--model", "rigid"]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for adata, name in zip(pair(), ("a.h5ad", "b.h5ad"), strict=True):
        adata.write_h5ad(name)


def files(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def verdict(folder):
    with open(f"{folder}/verdict.json") as file:
        return json.load(file, parse_constant=pytest.fail)


def test_writes_both_slices_the_scores_and_the_overlay(tmp_path):
    before = files(tmp_path)
    assert main(["align", "a.h5ad", "b.h5ad", "--out", "new/out", "--label-key", "cell_type", "--mirror", "no"]) == 0
    assert set(files(tmp_path / "new/out")) == {
        "a.h5ad",
        "b.h5ad",
        "target_cells.csv",
        "scores.csv",
        *OF_THE_SOURCE,
        MANIFEST,
    }
    assert before.items() <= files(tmp_path).items()
    source, target = det.tl.align(*pair(), label_key="cell_type", mirror=False, copy=True)
    np.testing.assert_array_equal(
        ad.read_h5ad("new/out/a.h5ad").obsm["spatial_aligned"], source.obsm["spatial_aligned"]
    )
    assert "cell_type_transferred" in ad.read_h5ad("new/out/b.h5ad").obs
    scores = det.metrics.evaluate(source, target, label_key="cell_type")
    pd.testing.assert_series_equal(pd.read_csv("new/out/scores.csv", index_col=0)["value"], scores, check_names=False)
    assert imread("new/out/overlay.png").std() > 0.05
    for role, adata in (("source", source), ("target", target)):
        cells = pd.read_csv(f"new/out/{role}_cells.csv", index_col="cell", dtype={"cell": str})
        assert list(cells.index) == list(adata.obs_names)
        np.testing.assert_allclose(cells[["x_aligned", "y_aligned"]], adata.obsm["spatial_aligned"])
        np.testing.assert_allclose(cells["overlap"], adata.obs["spatial_aligned_overlap"], rtol=1e-6)
        assert (
            cells["cell_type_transferred"].dropna().to_dict() == adata.obs["cell_type_transferred"].dropna().to_dict()
        )
    assert verdict("new/out")["ok"] and verdict("new/out")["doubts"] == []
    assert "a.h5ad onto b.h5ad" in (tmp_path / "new/out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_verdict_has_each_doubts_code_and_the_other_warnings(capsys):
    source = pair()[0]
    source.obsm["spatial"] *= [-1, 1]
    source.obsm["spatial"][0] = np.nan
    source.write_h5ad("a.h5ad")
    assert main(["align", "a.h5ad", "b.h5ad", "--out", "out", "--mirror", "no"]) == 0
    expected = det.get.verdict(ad.read_h5ad("out/a.h5ad"))
    assert expected.doubts and not verdict("out")["ok"]
    assert [each["code"] for each in verdict("out")["doubts"]] == list(expected.codes)
    assert sum("NaN coord" in text for text in verdict("out")["warnings"]) == 1
    assert expected.codes == ("ruled_out", "inputs")
    doubt = verdict("out")["doubts"][0]
    assert (doubt["remedies"][0]["action"], doubt["remedies"][0]["options"]) == ("set", {"mirror": True})
    assert doubt["message"].endswith("pass --mirror yes.")
    assert f"det: warning: {doubt['message']}" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("spoil", "flags"), [(False, []), (True, []), (False, ["--pose", "3"])])
def test_strict_the_verdict_and_the_reports_headline_agree(spoil, flags):
    source = pair()[0]
    source.obsm["spatial"][: int(spoil)] = np.nan
    source.write_h5ad("a.h5ad")
    assert main(["align", "a.h5ad", "b.h5ad", "--out", "out", *flags]) == 0
    with open("out/report.html", encoding="utf-8") as page:
        has_passed = "The alignment passed its checks" in page.read()
    is_strictly_ok = main(["align", "a.h5ad", "b.h5ad", "--out", "strict", "--strict", *flags]) == 0
    is_ok = det.get.verdict(ad.read_h5ad("out/a.h5ad")).ok
    assert verdict("out")["ok"] == is_ok == has_passed == is_strictly_ok == (not spoil and not flags)


def test_landmarks_from_excel_with_no_features(tmp_path):
    source, target = pair()
    source.obsm["spatial"] = target.obsm["spatial"][:, ::-1] * [-1, 1]
    source.var_names = "other_" + source.var_names
    source.write_h5ad("a.h5ad")
    columns = ["source_x", "source_y", "target_x", "target_y"]
    marks = pd.DataFrame(np.hstack([source.obsm["spatial"], target.obsm["spatial"]])[:5], columns=columns)
    marks.to_csv("marks.csv", sep=";", decimal=",", encoding="utf-8-sig")
    options = ["--features", "none", "--landmarks", "marks.csv", "--model", "rigid"]
    assert main(["align", "a.h5ad", "b.h5ad", "--out", "out", *options]) == 0
    assert distance(ad.read_h5ad("out/a.h5ad").obsm["spatial_aligned"], target.obsm["spatial"]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vendor", "centre"), [("xenium", (1200, 1200)), ("merscope", (6650, 1350)), ("cosmx", (6650, 1350))]
)
def test_a_vendors_folder_onto_another(vendor, centre, shared, tmp_path):
    make = getattr(vendors, vendor)
    make(shared, tmp_path / "run.1", similarity(70, centre=centre)), make(shared, tmp_path / "run.2")
    assert main(["align", "run.1", "run.2", "--out", "run.1/aligned", "--model", "rigid", "--strict"]) == 0
    source, target = (ad.read_h5ad(f"run.1/aligned/run.{number}.h5ad") for number in (1, 2))
    assert np.abs(target.obsm["spatial"].mean(axis=0) - centre).max() < 100
    assert distance(source.obsm["spatial_aligned"], target.obsm["spatial"]) < 0.01


def test_space_rangers_folder_keeps_its_images(shared, tmp_path):
    vendors.visium(shared, tmp_path / "sample" / "outs")
    for path in (tmp_path / "sample", tmp_path / "sample" / "outs"):
        adata = read_cells(path, "spatial", None)
        assert slice_name(path) == "sample.h5ad" and adata.n_obs == 100
    spots = pd.read_csv("sample/outs/spatial/tissue_positions_list.csv", header=None, index_col=0)
    np.testing.assert_array_equal(adata.obsm["spatial"], spots.loc[adata.obs_names, [5, 4]])
    assert set(adata.uns["spatial"]["custom"]["images"]) == {"hires", "lowres"}


def test_an_incomplete_folder_names_what_it_lacks(shared, capsys):
    assert main(["align", str(shared / "data/vendor/xenium"), "b.h5ad", "--out", "out"]) == 1
    assert "experiment.xenium" in capsys.readouterr().err


@pytest.mark.slow
def test_a_spatialdata_store_moves_whole_and_its_transform_can_be_applied(tmp_path):
    for adata, name, pixel in zip(pair(), ("a.zarr", "b.zarr"), (0.2, 0.5), strict=True):
        to_pixels = {"global": sd.transformations.Scale([1 / pixel] * 2, ("x", "y"))}
        cells = sd.models.ShapesModel.parse(adata.obsm["spatial"], geometry=0, radius=1.0, transformations=to_pixels)
        sd.SpatialData(shapes={"cells": cells}, tables={"table": sd.models.TableModel.parse(adata)}).write(name)
    assert main(["align", "a.zarr", "b.zarr", "--out", "out", "--strict"]) == 0
    moved = sd.read_zarr("out/a.zarr")
    expected = det.tl.align(*pair(), copy=True)[0].obsm["spatial_aligned"]
    drawn = moved.transform_element_to_coordinate_system("cells", "global").get_coordinates()
    np.testing.assert_allclose(drawn, expected / 0.5)
    assert ad.read_h5ad("out/b.h5ad").n_obs == len(expected)
    options = ["--out", "again.zarr", "--coordinate-system", "cells", "--strict"]
    assert main(["apply", "out/a.zarr", "a.zarr", *options]) == 0
    np.testing.assert_allclose(sd.read_zarr("again.zarr")["cells"].get_coordinates(), expected)


@pytest.mark.slow
def test_a_zarr_store_other_names_and_a_pair_of_keys(tmp_path):
    target = pair()[1]
    target.obsm["xy"] = target.obsm.pop("spatial")
    target.write_zarr("b.zarr")
    keys = ["--spatial-key", "spatial", "--spatial-key", "xy", "--key-added", "moved"]
    assert main(["align", "a.h5ad", "b.zarr", "--out", ".", "--names", "c.zarr", "d.h5ad", *keys, *QUICK]) == 0
    assert det.get.transform(ad.read_zarr("c.zarr"), key="moved").is_linear


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.h5ad b.h5ad --out .", "overwrite the input"),
        ("a.h5ad b.h5ad --out out/..", "overwrite the input"),
        ("a.h5ad b.h5ad --out link", "overwrite the input"),
        ("other/a.h5ad b.h5ad --out other", "overwrite the input"),
        ("a.h5ad other/a.h5ad --out out", "same name"),
        ("a.h5ad b.h5ad --out out --names ../a.h5ad c.h5ad", "not names of files"),
        ("a.h5ad c.h5ad --out out", "c.h5ad does not exist"),
        ("a.h5ad notes.txt --out out", "notes.txt cannot be read"),
        ("a.h5ad other --out out", "neither a .zarr store nor the output of Space Ranger"),
        ("a.h5ad b.h5ad --out out --landmarks notes.txt", "source_x"),
        ("a.h5ad b.h5ad --out notes.txt", "is a file"),
        ("a.h5ad b.h5ad --out out --spatial-key xy", "error: adata_src has no coordinates"),
        ("a.h5ad b.h5ad --out out --n-jobs 0", "n_jobs"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(arguments, message, tmp_path, capsys):
    (tmp_path / "link").symlink_to(tmp_path)
    (tmp_path / "other").mkdir()
    (tmp_path / "other/a.h5ad").symlink_to(tmp_path / "a.h5ad")
    (tmp_path / "notes.txt").write_text("notes")
    before = files(tmp_path)
    assert main(["align", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert files(tmp_path) == before


@pytest.mark.parametrize(("failure", "status"), [(OSError("No space left on device"), 1), (KeyboardInterrupt(), 130)])
def test_a_failure_at_the_last_file_publishes_none(failure, status, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr(Figure, "savefig", fail)
    assert main(["align", "a.h5ad", "b.h5ad", "--out", "out", *QUICK]) == status
    assert not list((tmp_path / "out").iterdir())


def test_a_warning_is_one_line_and_fatal_if_strict(tmp_path, capsys):
    source = pair()[0]
    source.obsm["spatial"][0] = np.nan
    source.write_h5ad("a.h5ad")
    assert main(["align", "a.h5ad", "b.h5ad", "--out", "out", "--strict", *QUICK]) == 1
    assert not (tmp_path / "out").exists()
    assert main(["align", "a.h5ad", "b.h5ad", "--out", "out", *QUICK]) == 0
    lines = [line.partition(": 1 cells")[0] for line in capsys.readouterr().err.splitlines() if "NaN coord" in line]
    assert lines == ["det: error", "det: warning"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [("--version", 0, det.__version__), ("--help", 0, "align"), ("align --help", 0, "--out"), ("align a", 2, "TARGET")],
)
def test_the_module_runs_as_a_program(arguments, status, text):
    run = subprocess.run([sys.executable, "-m", "det", *arguments.split()], capture_output=True, text=True)
    assert (run.returncode, len(run.stderr.splitlines())) == (status, int(status > 0))
    assert text in run.stdout + run.stderr


@pytest.mark.slow
def test_an_image_as_the_target(tmp_path, capsys):
    cells, stain = vendors.on_nuclei()
    truth = cells.obsm["spatial"]
    cells.obsm["spatial"] = (truth + [2, -1]) * 0.5
    cells.write_h5ad("a.h5ad")
    with tifffile.TiffWriter("dapi.tif", ome=True) as file:
        file.write(stain[::-1])
        file.write(stain)
    assert main(["align", "a.h5ad", "dapi.tif", "--out", "out", "--label-key", "label"]) == 1
    assert "label_key does not apply" in capsys.readouterr().err
    options = ["--prealigned", "--pixel-size", "0.5", "--nuclei", "yes", "--model", "affine", "--scene", "1"]
    assert main(["align", "a.h5ad", "dapi.tif", "--out", "out", *options]) == 0
    assert set(files(tmp_path / "out")) == {"a.h5ad", *OF_THE_SOURCE, MANIFEST}
    assert np.abs(pd.read_csv("out/source_cells.csv").filter(like="_aligned") - truth).mean(axis=None) < 0.5


@pytest.mark.parametrize(
    ("command", "function"),
    [
        ("align", "align"),
        ("align", "align_image"),
        ("align", "align_spatialdata"),
        ("stack", "align_stack"),
        ("samples", "align_samples"),
        ("atlas", "align_atlas"),
    ],
)
def test_every_option_has_a_flag(command, function, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"--([a-z-]+)", capsys.readouterr().out))
    parameters = inspect.signature(getattr(det.tl, function)).parameters.values()
    options = {each.name.replace("_", "-") for each in parameters if each.kind is each.KEYWORD_ONLY}
    assert options - flags <= {"copy", "progress", "client", "out-dir", "order", "block-faces"}
