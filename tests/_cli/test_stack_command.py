import json

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from stacks import as_files, as_one, files, scrambled, small

import det
from det._cli import main
from det.io._manifest import MANIFEST

pytestmark = pytest.mark.slow

QUICK = ["--levels", "merfish", "--model", "rigid"]
REPORTS = ["pairs.csv", "sections.csv", "cells.csv", "stack.png", "report.html", "verdict.json"]
NAMES = ["S1.h5ad", "S2.h5ad", "S10.h5ad"]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    as_files(small(3), tmp_path, NAMES)


def order():
    return pd.read_csv("out/sections.csv")["name"].tolist()


def test_writes_the_sections_the_tables_and_the_picture(tmp_path, capsys):
    before = files(tmp_path)
    options = ["--z-spacing", "20", "--reference", "S2.h5ad", "--label-key", "layer", "--cache-dir", "cache"]
    assert main(["stack", *sorted(NAMES), "--out", "out", *options]) == 0  # as a shell expands S*
    assert "S2 before S10" in capsys.readouterr().err
    assert {path.name for path in (tmp_path / "out").iterdir()} == {*NAMES, *REPORTS, MANIFEST}
    assert before.items() <= files(tmp_path).items()
    assert (order(), len(files(tmp_path / "cache"))) == (["S1", "S2", "S10"], 3)
    expected = det.tl.align_stack(small(3), z_spacing=20, reference=1, cache_dir="cache", copy=True)[2]
    written = ad.read_h5ad("out/S10.h5ad")
    np.testing.assert_array_equal(written.obsm["spatial_aligned_3d"], expected.obsm["spatial_aligned_3d"])
    assert "layer_transferred" in written.obs
    assert imread("out/stack.png").std() > 0.05
    cells = pd.read_csv("out/cells.csv").query("slice == 'S10'")
    np.testing.assert_allclose(cells[["x_aligned", "y_aligned", "z_aligned"]], written.obsm["spatial_aligned_3d"])
    verdict = json.loads((tmp_path / "out/verdict.json").read_text())
    assert verdict["ok"] and list(verdict["slices"]) == order()


def test_a_store_among_the_files_the_sections_own_z_and_landmarks(tmp_path):
    import spatialdata as sd

    first, second = small(2)
    for section, z in ((first, 3), (second, 10)):
        section.obsm["spatial"] = np.column_stack([section.obsm["spatial"], np.full(section.n_obs, z)])
    first.write_h5ad("S1.h5ad")
    sd.SpatialData(tables={"table": sd.models.TableModel.parse(second)}).write("S2.zarr")
    truth = det.tl.align(second, first, model="rigid", copy=True)[0].obsm
    columns = ["source_x", "source_y", "target_x", "target_y"]
    marks = pd.DataFrame(np.hstack([truth["spatial"][:4, :2], truth["spatial_aligned"][:4, :2]]), columns=columns)
    marks.assign(source="S2", target="S1").to_csv("marks.csv")
    options = ["--z-spacing", "own", "--landmarks", "marks.csv", "--reference", "S2.zarr", "--model", "rigid"]
    assert main(["stack", "S1.h5ad", "S2.zarr", "--out", "out", *options]) == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == {*NAMES[:2], *REPORTS, MANIFEST}
    np.testing.assert_allclose(
        ad.read_h5ad("out/S2.h5ad").obsm["spatial_aligned_3d"], second.obsm["spatial"], atol=1e-6
    )


def test_a_failure_of_the_report_publishes_no_section(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(det.pl, "stack", fail)
    assert main(["stack", *NAMES[:2], "--out", "out", *QUICK]) == 130
    assert not list((tmp_path / "out").iterdir())


def test_the_given_order_can_be_kept():
    assert main(["stack", *sorted(NAMES), "--out", "out", "--keep-order", *QUICK]) == 0
    assert order() == ["S1", "S10", "S2"]


def test_one_file_of_many_sections(tmp_path):
    as_one(small(2), ["../up", "=sum"]).write_h5ad("all.h5ad")
    before = set(files(tmp_path))
    assert (
        main(["stack", "all.h5ad", "--library-key", "section", "--z-spacing", "-5", "3", "--out", "out", *QUICK]) == 0
    )
    assert {name.rpartition("/")[0] for name in set(files(tmp_path)) - before} == {"out"}
    assert order() == ["../up", "'=sum"]
    assert pd.read_csv("out/sections.csv")["z"].tolist() == [-5, 3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("S1.h5ad S2.h5ad --out .", "overwrite the input"),
        ("S1.h5ad --out out", "--library-key"),
        ("S1.h5ad --library-key typo --out out", "no column 'typo'"),
        ("S1.h5ad S3.h5ad --out out", "S3.h5ad does not exist"),
        ("S1.h5ad S2.h5ad --out S1.h5ad/out", "is a file"),
        ("S1.h5ad S2.h5ad --out out --z-spacing 1 2 3", "each of the 2 sections"),
        ("S1.h5ad S2.h5ad --out out --reference S7", "no section"),
        ("S1.h5ad S2.h5ad --out out --spatial-key xy", "section 'S1' has no coordinates"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(arguments, message, tmp_path, capsys):
    before = files(tmp_path)
    assert main(["stack", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert files(tmp_path) == before


def test_nothing_is_written_into_an_input_store(capsys):
    small(1)[0].write_zarr("S0.zarr")
    assert main(["stack", "S0.zarr", "S1.h5ad", "--out", "S0.zarr/out"]) == 1
    assert "overwrite the input" in capsys.readouterr().err


def test_a_bridged_section_is_a_warning_and_fatal_if_strict(tmp_path, capsys):
    section = small(3)[1]
    scrambled(section)
    section.write_h5ad("S2.h5ad")
    arguments = ["stack", *NAMES, "--out", "out", "--cache-dir", "cache"]
    assert main([*arguments, "--strict"]) == 1
    assert not (tmp_path / "out").exists()
    assert main(arguments) == 0
    lines = [line.partition(": No neighbour matches 'S2'")[0] for line in capsys.readouterr().err.splitlines()]
    assert lines == ["det: error", "det: warning"]


@pytest.mark.parametrize("flag", ["--seed", "--cache", "--z"])
def test_a_flag_has_one_name_and_is_not_abbreviated(flag, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["stack", "a.h5ad", "b.h5ad", "--out", "out", flag, "1"])
    assert f"unrecognized arguments: {flag}" in capsys.readouterr().err


def test_a_sections_pose_is_chosen_by_name_and_the_order_of_the_files_is_an_assumption(tmp_path, capsys):
    assert main(["stack", *sorted(NAMES), "--out", "out", "--pose", "S10=3"]) == 0
    assert "with --keep-order" in capsys.readouterr().err
    verdict = json.loads((tmp_path / "out/verdict.json").read_text())
    assert (verdict["slices"]["S1"]["ok"], verdict["slices"]["S10"]["ok"]) == (True, False)
    assert [each["code"] for each in verdict["assumptions"]] == ["name_order"]
    assert "S2 before S10" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_warning_about_a_file_is_stored_without_its_folder(tmp_path):
    sections = small(2)
    sections[1].obsm["spatial"][0] = np.nan
    (tmp_path / "Case0419").mkdir()
    as_files(sections, tmp_path / "Case0419", NAMES[:2])
    assert main(["stack", *(f"Case0419/{name}" for name in NAMES[:2]), "--out", "out", *QUICK]) == 0
    assert "NaN coordinates" in (tmp_path / "out/verdict.json").read_text()
    outputs = [path for path in (tmp_path / "out").iterdir() if b"Case0419" in path.read_bytes()]
    assert outputs == []
