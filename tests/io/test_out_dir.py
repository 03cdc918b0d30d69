"""A rerun into one folder removes what det wrote there before, and nothing else."""

import hashlib
import json
import os

import anndata as ad
import pytest
from slices import QUICK, pair

import det
from det._cli import main
from det.io import _out_dir
from det.io._manifest import MANIFEST
from det.io._out_dir import output_folder


def run(folder, *names, inputs=()):
    with output_folder(folder, inputs) as drafts:
        for name in names:
            (drafts / name).parent.mkdir(parents=True, exist_ok=True)
            (drafts / name).write_text(name)


def listed(folder):
    return {path.name for path in folder.iterdir()} - {MANIFEST}


def edit_in_place(path):
    """Neither the size nor the time tells."""
    times = path.stat()
    path.write_text(path.read_text().upper())
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


def replace_by_a_link(path):
    path.symlink_to(path.rename(path.parent.parent / path.name))


def test_only_dets_own_earlier_files_go(tmp_path, caplog):
    (tmp_path / "notes.txt").write_text("mine")
    run(tmp_path, "a.csv", "b.csv", "c.zarr/X/0")
    run(tmp_path, "a.csv")
    assert listed(tmp_path) == {"a.csv", "notes.txt"}
    assert "earlier run: b.csv, c.zarr" in caplog.text
    (tmp_path / "b.csv").write_text("b.csv")  # now the user's, whatever it holds
    run(tmp_path, "d.csv")
    assert listed(tmp_path) == {"b.csv", "d.csv", "notes.txt"}


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("a.csv", edit_in_place),
        ("a.csv", replace_by_a_link),
        ("c.zarr", replace_by_a_link),
        ("c.zarr", lambda path: edit_in_place(path / "X/0")),
        ("c.zarr", lambda path: (path / "X/notes.txt").write_text("mine")),
    ],
)
def test_what_the_user_has_changed_stays(name, change, tmp_path):
    out = tmp_path / "out"
    run(out, "a.csv", "c.zarr/X/0")
    change(out / name)
    run(out, "new.csv")
    assert listed(out) == {name, "new.csv"}


def test_an_input_stays_also_behind_a_link_or_within_a_store(tmp_path):
    out = tmp_path / "out"
    run(out, "a.h5ad", "b.h5ad", "c.zarr/tables/cells")
    (tmp_path / "link.h5ad").symlink_to(out / "a.h5ad")
    run(out, "new.csv", inputs=[tmp_path / "link.h5ad", out / "c.zarr/tables/cells", out])
    assert listed(out) == {"a.h5ad", "c.zarr", "new.csv"}


def test_a_run_that_fails_removes_nothing(tmp_path, monkeypatch):
    run(tmp_path, "a.csv")
    with pytest.raises(KeyboardInterrupt), output_folder(tmp_path, []) as drafts:
        drafts.mkdir()
        raise KeyboardInterrupt

    def refuse(*_):
        raise PermissionError

    with monkeypatch.context() as patch, pytest.raises(PermissionError):
        patch.setattr(_out_dir, "publish", refuse)
        run(tmp_path, "b.csv")
    assert listed(tmp_path) == {"a.csv"}
    run(tmp_path, "b.csv")
    assert listed(tmp_path) == {"b.csv"}


def test_a_manifest_reaches_nothing_beyond_its_folder_and_may_be_damaged(tmp_path):
    out = tmp_path / "out"
    victims = [tmp_path / "mine.txt", out / "sub/mine.txt"]
    victims[1].parent.mkdir(parents=True)
    for path in victims:
        path.write_text("mine")
    names = ["../mine.txt", str(victims[0]), "sub/mine.txt", "sub", "..", ".", ""]
    forged = {"format_version": 1, "sha256": dict.fromkeys(names, hashlib.sha256(b"mine").hexdigest())}
    for content in (json.dumps(forged), "{", "[]", '{"format_version": 1, "sha256": 3}'):
        (out / MANIFEST).write_text(content)
        run(out, "a.csv")
        assert all(path.exists() for path in victims) and listed(out) == {"a.csv", "sub"}


@pytest.mark.filterwarnings("ignore::det.AlignmentWarning")
def test_out_dir_and_the_commands_keep_their_inputs_and_drop_the_rest(tmp_path):
    first, second = pair()
    det.tl.align_stack({"a": first, "b": second, "c": second.copy()}, out_dir=tmp_path, **QUICK)
    det.tl.align_stack(
        {"x": tmp_path / "a.h5ad", "y": ad.read_h5ad(tmp_path / "b.h5ad", backed="r")}, out_dir=tmp_path, **QUICK
    )
    assert listed(tmp_path) == {"a.h5ad", "b.h5ad", "x.h5ad", "y.h5ad", "pairs.csv", "sections.csv"}
    inputs = [str(tmp_path / name) for name in ("x.h5ad", "a.h5ad")]
    options = ["--names", "p.h5ad", "q.h5ad", "--key-added", "again", "--prealigned", "--model", "rigid"]
    assert main(["align", *inputs, *options, "--out", str(tmp_path)]) == 0
    assert {"x.h5ad", "p.h5ad", "b.h5ad"} <= listed(tmp_path)
    assert not {"y.h5ad", "pairs.csv", "sections.csv"} & listed(tmp_path)
