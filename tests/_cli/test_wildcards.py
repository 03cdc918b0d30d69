from pathlib import Path

import pytest

from det import _cli

FILES = ["run [2]/S1.h5ad", "run [2]/S10.h5ad", "run [2]/S2.h5ad"]


@pytest.fixture
def parsed(tmp_path, monkeypatch):
    """The arguments that a command gets."""
    monkeypatch.chdir(tmp_path)
    Path("run [2]").mkdir()
    for name in [*FILES, "run [2]/._S1.h5ad", "marks.csv", "atlas.h5ad", "KO1"]:
        Path(name).touch()
    seen = {}
    for module in _cli._COMMANDS.values():
        monkeypatch.setattr(module, "run", lambda arguments: seen.update(vars(arguments)))
    return lambda *words: seen if _cli.main([*words, "--out", "m*"]) == 0 else None


@pytest.mark.parametrize("command", [["stack"], ["samples"], ["atlas", "at*.h5ad"]], ids=lambda words: words[0])
def test_a_pattern_gives_its_files_as_a_shell_would(command, parsed):
    given = parsed(command[0], "run [2]/*.h5ad", "atlas.h5ad", *command[1:], "--label-key", "KO*")
    assert given["files"] == [*map(Path, FILES), Path("atlas.h5ad")]
    assert given.get("atlas", "atlas.h5ad") == "atlas.h5ad"
    assert (given["out"], given["label_key"]) == (Path("m*"), "KO*")


def test_single_inputs_and_a_pair(parsed):
    given = parsed("align", "run*/S[12].h5ad", "--landmarks", "*.csv")
    assert [given[name] for name in ("source", "target", "landmarks")] == [*map(Path, FILES[::2]), Path("marks.csv")]
    given = parsed("apply", "**/S2.h5ad", "mark?.csv")
    assert (given["aligned"], given["file"]) == (Path(FILES[2]), Path("marks.csv"))


def test_a_name_that_exists_is_no_pattern(parsed):
    Path("KO[1]").touch()
    assert parsed("stack", "KO[1]")["files"] == [Path("KO[1]")]


@pytest.mark.parametrize(
    ("words", "message"),
    [(["stack", "*.zarr"], "Nothing matches *.zarr"), (["apply", "run*/*.h5ad", "marks.csv"], "matches 3 paths")],
)
def test_no_match_and_too_many_are_named(words, message, parsed, capsys):
    assert parsed(*words) is None
    assert message in capsys.readouterr().err
