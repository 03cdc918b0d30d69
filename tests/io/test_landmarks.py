import numpy as np
import pandas as pd
import pytest

import det
from det.core.landmarks import Landmarks
from det.io._landmarks import read_landmarks, read_landmarks_by_pair

SOURCE, TARGET = [[1234.5, -2], [3, 4.25]], [[5, 6], [7000, 0.125]]
HEADER = "source_x,source_y,target_x,target_y"
PLAIN = f"{HEADER}\n1234.5,-2,5,6\n3,4.25,7000,0.125\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
SAVED = {
    "plain": PLAIN.encode(),
    "utf-8 with a mark": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac": PLAIN.replace("\n", "\r").encode(),
    "German": f"sep=;\n{GERMAN}".encode(),
    "German thousands": GERMAN.replace("1234", "1.234").replace("7000", "7.000").encode(),
    "French thousands": GERMAN.replace("1234", "1\xa0234").replace("7000", "7\u202f000").encode(),
    "Swiss": PLAIN.replace(",", ";").replace("1234", "1’234").replace("-", "−").encode(),
    "American thousands": PLAIN.replace("1234.5", '"1,234.5"').encode(),
    "title and empty rows": f"Größe in µm,,,\n\n{PLAIN},,,\n  \n".encode(),
    "typed": "note, Target Y,Target X,Source Y,Source X\né, 6, 5, -2, 1234.5\n,.125,7e3,4.25,3".encode(),
    "a break in a name": f'"my\nnote",{HEADER}\n,1234.5,-2,5,6\n"a\nb",3,4.25,7000,0.125\n'.encode(),
}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace(",", "\t").encode("utf-16"),
        f"Größe\n{PLAIN}".encode("cp1252"),
        f"{HEADER},note\n1,2,3,4,表\n".encode("shift_jis"),
        (f"{HEADER},note\n" + "1,2,3,4,vessel\n" * 5000 + "1,2,3,4,é\n").encode("cp1252"),
    ],
    ids=["Unicode text", "a title", "a cell", "a late cell"],
)
def test_another_encoding_is_refused_with_the_way_to_save_it(content, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match="not text in UTF-8. In Excel, save it as CSV UTF-8"):
        read_landmarks(tmp_path / "a.csv")


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_it_is_saved_anywhere(name, tmp_path):
    (tmp_path / "a.csv").write_bytes(SAVED[name])
    np.testing.assert_array_equal(read_landmarks(tmp_path / "a.csv"), (SOURCE, TARGET))


def test_a_table_a_pair_and_a_third_axis():
    table = pd.DataFrame(np.hstack([SOURCE, TARGET]), columns=HEADER.split(","))
    np.testing.assert_array_equal(read_landmarks(table), (SOURCE, TARGET))
    np.testing.assert_array_equal(read_landmarks((SOURCE, TARGET)), (SOURCE, TARGET))
    source, target = read_landmarks(table.assign(source_z=1, target_z=2))
    assert source[0].tolist() == [1234.5, -2, 1] and target[0].tolist() == [5, 6, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEADER, "no landmarks"),
        ("x,y,u,v\n1,2,3,4", r"\['x', 'y', 'u', 'v'\].*source_x"),
        (f"{HEADER},source_z\n1,2,3,4,5", "no column 'target_z'"),
        (f"{HEADER},SOURCE_X\n1,2,3,4,5", "more than one column 'source_x'"),
        (f"{PLAIN}1,2,,4", "Landmark 3 .* lacks a coordinate"),
        (f"{PLAIN}1,2,3 px,4", "'target_x' .* '3 px'"),
        (f'{HEADER},note\n1,2,3,4,"vessel\n5,6,7,8,edge\n', "quote before 'vessel' is not closed"),
        (f"{PLAIN}1,5,2,5,3,5,4,5", "has 8 cells"),
        (f"{HEADER.replace(',', ';')}\n1.234;2;3;4", "'1.234' may be 1.234 or 1234"),
        (f"{GERMAN}1.5;2;3;4", "'1.5', which is not a number with the decimal mark ','"),
    ],
)
def test_a_file_that_is_unclear_names_the_cause(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_landmarks(str(tmp_path / "a.csv"))


def test_the_landmarks_of_a_stack_keep_their_sections_names(tmp_path):
    rows = ['1,2,3,4,"007","\'-0.04"', ",,,,,", "5,6,7,8,a,007", "9,10,11,12,007,'-0.04"]
    (tmp_path / "a.csv").write_text("\n".join([f"{HEADER},Source,target", *rows]))
    expected = {("007", "-0.04"): ([[1, 2], [9, 10]], [[3, 4], [11, 12]]), ("a", "007"): ([[5, 6]], [[7, 8]])}
    np.testing.assert_equal(read_landmarks_by_pair(tmp_path / "a.csv"), expected)
    np.testing.assert_equal(read_landmarks_by_pair(pd.read_csv(tmp_path / "a.csv")), expected)
    with pytest.raises(ValueError, match="several pairs"):
        read_landmarks(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text(PLAIN)
    with pytest.raises(ValueError, match="columns source and target"):
        read_landmarks_by_pair(tmp_path / "a.csv")


def named(points, names):
    return pd.DataFrame(points, index=list(names), columns=["x", "y"])


@pytest.mark.parametrize(
    "sides",
    [
        (named(SOURCE, "ab"), named(TARGET, "ab").iloc[::-1]),
        (pd.DataFrame(SOURCE), pd.DataFrame(TARGET).iloc[::-1]),
        (named(SOURCE, [1, 2]), named(TARGET, "12").iloc[::-1]),
        (named(SOURCE, "ab")[["y", "x"]].assign(note="vessel"), named(TARGET, "ab").rename(columns=str.upper)),
        (named(SOURCE, "ba"), named(TARGET, "cd")),
        (named(SOURCE, "aa"), named(TARGET, "aa")),
        (named(SOURCE, "ba"), TARGET),
    ],
    ids=["names", "numbers", "numbers as text", "columns", "no name in common", "one index", "an array"],
)
def test_tables_are_matched_by_their_index_and_their_columns(sides):
    np.testing.assert_array_equal(read_landmarks(sides), (SOURCE, TARGET))
    np.testing.assert_array_equal(Landmarks.from_pair(sides, 2).as_given, (SOURCE, TARGET))


def test_a_landmark_that_one_side_lacks_is_named():
    with pytest.warns(det.AlignmentWarning, match=r"\['c'\] are on one side only"):
        found = read_landmarks((named([[0, 0], *SOURCE], "cab"), named(TARGET, "ab")))
    np.testing.assert_array_equal(found, (SOURCE, TARGET))


@pytest.mark.parametrize(("names", "message"), [("aB", r"\['B', 'b'\] are on one side"), ("aa", "more than once")])
def test_names_that_cannot_be_matched_are_refused(names, message):
    with pytest.raises(ValueError, match=f"{message}.*to_numpy"):
        read_landmarks((named(SOURCE, "ab"), named(TARGET, names)))


@pytest.mark.parametrize("name", ["côté 1", "co\u0302te\u0301 1", "côté\xa01"])
def test_a_name_that_looks_like_a_slices_is_that_slices(name, tmp_path):
    rows = "1234.5,-2,5,6,côté\xa01,b\n3,4.25,7000,0.125,co\u0302te\u0301 1,b\xa0\n"
    (path := tmp_path / "a.csv").write_text(f"{HEADER},source,target\n{rows}".replace("_", "\xa0"), encoding="utf-8")
    by_pair = read_landmarks_by_pair(path, [name, "b"])
    assert list(by_pair) == [(name, "b")]
    np.testing.assert_array_equal(by_pair[name, "b"], [SOURCE, TARGET])
    np.testing.assert_array_equal(read_landmarks(path), [SOURCE, TARGET])
