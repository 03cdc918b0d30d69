import numpy as np
import pandas as pd
import pytest
from marks import COLORS, MARKS, mark
from stacks import as_files, as_one, quickly, small

import det
from det.core.verdict.doubt import Doubt
from det.core.verdict.verdict import Verdict

NAMES = ["-0.04", "007", '<b>"a,b"</b>', "=1+1"]


def marked(adata):
    points = adata.obsm["spatial_aligned"]
    spread = points.std(axis=0).mean()
    mark(adata, points, points.mean(axis=0) + spread * np.array([(-1, 0), (0.7, -0.7), (0.3, 0.9)]), 0.4 * spread)
    return adata


@pytest.fixture(scope="module")
def stack():
    adata = marked(quickly(as_one(small(), NAMES), library_key="section", order=NAMES, copy=True))
    third = adata.uns["det"]["spatial_aligned"]["libraries"]["2"]
    third["diagnostics"] |= Verdict(0.6, (Doubt("torn", "There may be a tear."),)).to_dict()
    return adata


@pytest.mark.slow
def test_a_stack_opens_at_its_doubtful_section_and_is_stepped_through(stack, read, tmp_path):
    reader = read(det.pl.report(stack, tmp_path / "r.html", color="mark"))
    assert reader.text("#verdict h2") == "Check 1 of the 4 sections before you use the result"
    assert reader.page.locator("[data-go]").all_inner_texts() == [*NAMES[:2], f"⚠ {NAMES[2]}", NAMES[3]]
    assert "60%" in reader.text(".own-verdict:visible") and "torn" in reader.text(".own-verdict:visible")

    def shown():
        return [reader.page.text_content(f"#{name}-caption").removeprefix("section ") for name in ("main", "beside")]

    assert shown() == [NAMES[2], NAMES[1]]
    reader.color_by("mark")
    third = reader.pixels("#main")
    reader.page.click("[aria-label='Next section']")
    assert shown() == [NAMES[3], NAMES[2]] and np.abs(reader.pixels("#main") - third).mean() > 0.01
    assert np.linalg.norm(reader.find("#main", COLORS["red"]) - reader.find("#beside", COLORS["red"])) < 25
    reader.page.keyboard.press("ArrowLeft")
    np.testing.assert_array_equal(reader.pixels("#main"), third)
    reader.page.click("[data-go='0']")
    assert shown() == [NAMES[0], NAMES[1]]
    assert reader.page.eval_on_selector("img", "(image) => image.naturalWidth") > 500


@pytest.mark.slow
def test_landmarks_on_several_pairs_go_back_into_the_stack(stack, read, tmp_path):
    reader = read(det.pl.report(stack, tmp_path / "r.html", color="mark"))
    reader.color_by("mark")
    for step in (1, 3):
        reader.page.click(f"[data-go='{step}']")
        for name in MARKS:
            for canvas in ("#pick-source", "#pick-target"):
                reader.click(canvas, reader.find(canvas, COLORS[name]))
    path = reader.save_landmarks(tmp_path)
    table = pd.read_csv(path, dtype={"source": str, "target": str})
    assert table[["source", "target"]].drop_duplicates().values.tolist() == [["007", "'-0.04"], ["'=1+1", NAMES[2]]]
    own = stack[stack.obs["section"] == "007"]
    centres = [own.obsm["spatial"][own.obs["mark"] == name].mean(axis=0) for name in MARKS]
    np.testing.assert_allclose(
        table[["source_x", "source_y"]][:3], centres, atol=0.1 * own.obsm["spatial"].std(0).mean()
    )
    again = quickly(stack, library_key="section", order=NAMES, landmarks=path, copy=True)
    moves = np.linalg.norm(again.obsm["spatial_aligned"] - stack.obsm["spatial_aligned"], axis=1)
    assert np.median(moves) < 0.15 * stack.obsm["spatial_aligned"].std(axis=0).mean()


@pytest.mark.slow
def test_lists_files_and_parts_of_a_stack_are_taken(read, tmp_path):
    sections = quickly(small(3), copy=True)
    paths = as_files(sections, tmp_path / "out")
    of_objects = det.pl.report(sections, tmp_path / "a.html").read_bytes()
    assert det.pl.report(iter(paths[::-1]), path=tmp_path / "b.html").read_bytes() == of_objects
    assert read(det.pl.report(*sections[:2], tmp_path / "c.html")).page.locator("[data-go]").count() == 2
    alone = read(det.pl.report(sections[1], tmp_path / "d.html"))
    assert alone.text("#main-caption") == "Section 1" and not alone.page.is_visible("#beside")
    with pytest.raises(TypeError, match="no target.*ends in .html"):
        det.pl.report(sections, tmp_path / "report.pdf")
