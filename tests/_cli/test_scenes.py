"""`--scene` reaches each image of every command that takes some."""

import numpy as np
import pytest
import tifffile

import det
from det._cli import main


@pytest.fixture
def read(tmp_path, monkeypatch):
    """The arguments with which the two images were read. The command stops after the second."""
    monkeypatch.chdir(tmp_path)
    calls = {}

    def from_image(path, **options):
        calls[path.name] = options
        if len(calls) == 2:
            raise ValueError("both are read")
        return det.datasets.synthetic(n_cells=100, n_genes=5)[0]

    monkeypatch.setattr(det.pp, "from_image", from_image)
    for name in ("s10.tif", "s2.tif"):
        tifffile.imwrite(name, np.zeros((20, 20), np.uint8))
    return calls


@pytest.mark.parametrize("command", ["stack s10.tif s2.tif", "samples s10.tif s2.tif", "atlas s10.tif s2.tif any"])
@pytest.mark.parametrize(("given", "scenes"), [("--scene 1", (1, 1)), ("--scene left --scene 0", ("left", 0))])
def test_scenes_follow_their_files_as_typed(command, given, scenes, read):
    assert main([*command.split(), "--out", "out", *given.split()]) == 1
    assert (read["s10.tif"]["scene"], read["s2.tif"]["scene"]) == scenes
    assert read["s2.tif"]["pixel_size"] == (None if command.startswith("atlas") else 1)


def test_a_scene_too_many_is_refused(read, capsys):
    assert main(["align", "s10.tif", "s2.tif", "--out", "out", *["--scene", "0"] * 3]) == 1
    assert "3 times, and 2 of the inputs" in capsys.readouterr().err
