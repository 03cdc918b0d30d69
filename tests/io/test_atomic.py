import csv
from pathlib import Path

import pandas as pd
import pytest

from det.io._atomic import atomic_path
from det.io._csv_writing import write_csv
from det.io._paths import safe_file_name


def write(path, text):
    if path.suffix == ".zarr":
        path.mkdir()
        path = path / text
    path.write_text(text)


@pytest.mark.parametrize("name", ["a.txt", "a.zarr"])
def test_an_output_is_replaced_whole_or_not_at_all(name, tmp_path):
    def found():
        assert [path.name for path in tmp_path.iterdir()] == [name]
        return [path.read_text() for path in tmp_path.rglob("*") if path.is_file()]

    write(tmp_path / name, "old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / name) as draft:
        write(draft, "half")
        raise KeyboardInterrupt
    assert found() == ["old"]
    with atomic_path(tmp_path / name) as draft:
        write(draft, "new")
    assert found() == ["new"]


def test_names_stay_inside_their_folder_and_apart():
    names = ["..", ".", "", "../up", "/etc", "a/b", "a_b", "a\\b", "-rf", ".hidden", "NUL", "x" * 300, "x" * 301, "a\0"]
    safe = [safe_file_name(name) for name in names]
    assert len(set(safe)) == len(names)
    assert all(Path(name).name == name and name[0] not in ".-" and ".." not in name and len(name) < 64 for name in safe)
    assert safe_file_name("animal7_bregma_+0.16") == "animal7_bregma_+0.16"


def test_text_in_a_csv_is_no_formula_and_numbers_stay_numbers(tmp_path):
    table = pd.DataFrame({"=name": ["@sum", "a,b"], "value": [-1.5, None]}, index=pd.Index(["=1+1", "-x"], name="key"))
    write_csv(table, tmp_path / "a.csv")
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows == [["key", "'=name", "value"], ["'=1+1", "'@sum", "-1.5"], ["'-x", "a,b", ""]]
