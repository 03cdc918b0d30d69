import re
import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from marks import COLORS, MARKS, mark, mark_alike, stained, symmetric_tissue
from slices import contents
from warps import impose, similarity

import det
from det.core.verdict.doubt import Doubt
from det.core.verdict.verdict import Verdict
from det.pl._colors import SOURCE_COLOR, TARGET_COLOR

HOSTILE = "</script><img src=x onerror=alert(1)>{{7*7}}&amp;$\\bad{$"


@pytest.fixture(scope="module")
def aligned():
    src, tgt = det.datasets.synthetic(n_cells=1500, n_genes=30, rotation=140)
    det.tl.align(src, tgt, label_key="layer")
    mark_alike(src, tgt, "spatial_true")
    return src, tgt


@pytest.fixture(scope="module")
def written(aligned, tmp_path_factory):
    return det.pl.report(*aligned, tmp_path_factory.mktemp("report") / "report.html")


def apart(reader, name):
    return np.linalg.norm(reader.find("#main", COLORS[name]) - reader.find("#beside", COLORS[name]))


@pytest.mark.slow
def test_the_verdict_comes_first_and_every_part_is_drawn(aligned, written, read):
    reader = read(written)
    headings = reader.page.locator("h2").all_inner_texts()
    assert headings[:4] == ["The alignment passed its checks", "Before and after", "Where to trust it", "Other poses"]
    assert reader.page.locator("#maps h3").all_inner_texts() == [
        "Local agreement",
        "Deformation",
        "Overlap",
        "Uncertainty",
    ]
    for place in range(4):
        assert (reader.pixels(f"#maps canvas >> nth={place}") < 0.95).any(axis=2).mean() > 0.1
    assert np.abs(reader.pixels("#poses canvas >> nth=0") - reader.pixels("#poses canvas >> nth=1")).mean() > 0.01
    score = det.metrics.evaluate(*aligned, label_key="layer")["accuracy"]
    assert f"{score:.3g}" in reader.text("tr:has(td:text-is('accuracy'))")
    assert reader.text("#call pre") == "det.tl.align(source, target, label_key='layer')"
    assert f"Aligned with det {det.__version__}" in reader.text("#call")
    choices = reader.page.locator("#color option").all_inner_texts()
    assert choices[:3] == ["Anatomy", "Slide", "layer"] and len(set(choices) & set(aligned[0].var_names)) >= 3


@pytest.mark.slow
def test_the_slider_goes_from_before_to_after_and_zoom_moves_both_views(aligned, read, tmp_path):
    reader = read(det.pl.report(*aligned, tmp_path / "r.html", color="mark"))
    reader.color_by("mark")
    assert max(apart(reader, name) for name in MARKS) < 12
    reader.page.fill("#progress", "0")
    assert min(apart(reader, name) for name in MARKS) > 50
    reader.page.fill("#progress", "1")

    def span():
        return np.linalg.norm(reader.find("#beside", COLORS["red"]) - reader.find("#beside", COLORS["green"]))

    whole = span()
    reader.page.click("#compare [aria-label='Zoom out'] >> nth=0")
    assert span() == pytest.approx(whole / 1.6, rel=0.03)
    box, before = reader.page.locator("#main").bounding_box(), reader.find("#beside", COLORS["red"])
    reader.page.mouse.move(box["x"] + 200, box["y"] + 200)
    reader.page.mouse.down()
    reader.page.mouse.move(box["x"] + 230, box["y"] + 180)
    reader.page.mouse.up()
    np.testing.assert_allclose(reader.find("#beside", COLORS["red"]) - before, (30, -20), atol=1)
    reader.page.mouse.wheel(0, -100)
    reader.page.wait_for_function("() => viewers.main.camera.zoom > 0.7")
    reader.page.click("#compare [aria-label='Show all'] >> nth=0")
    assert span() == pytest.approx(whole, rel=0.01)

    reader.page.click("#legend button:text-is('red')")
    assert len(reader.places("#main", COLORS["red"])) and not len(reader.places("#main", COLORS["green"]))


@pytest.mark.slow
def test_swipe_flicker_and_checkerboard_show_one_slide_at_a_time(written, read):
    reader = read(written)
    reader.color_by("Slide")
    reader.choose("Swipe")
    reader.page.fill("#split", "0.45")
    edge = 0.45 * reader.page.locator("#main").bounding_box()["width"]
    assert reader.places("#main", SOURCE_COLOR)[:, 0].max() <= edge <= reader.places("#main", TARGET_COLOR)[:, 0].min()
    reader.choose("Checkerboard")
    squares = [set((reader.places("#main", color) // 64).sum(axis=1) % 2) for color in (SOURCE_COLOR, TARGET_COLOR)]
    assert squares == [{1}, {0}]
    reader.choose("Flicker")
    seen = set()
    for _ in range(200):
        image = reader.pixels("#main")
        seen.add((bool((image[..., 0] - image[..., 2] > 0.8).any()), bool((image[..., 2] - image[..., 0] > 0.6).any())))
        if len(seen) > 1:
            break
        reader.page.wait_for_timeout(200)
    assert seen == {(True, False), (False, True)}


@pytest.mark.slow
def test_landmarks_clicked_on_the_page_make_a_wrong_alignment_right(read, tmp_path):
    src, tgt = symmetric_tissue(1), symmetric_tissue(2)
    own = src.obsm["spatial"]
    src.obsm["spatial"] = similarity(angle=70, shift=(3e6, -2e6))(own)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", det.AlignmentWarning)
        det.tl.align(src, tgt)
    # The expression cannot tell the two ends apart. The truth, which the marks show, is the end that was not taken.
    src.obsm["truth"] = truth = -own * np.sign(np.sum(own * src.obsm["spatial_aligned"]))
    mark_alike(src, tgt, "truth")

    def error():
        return np.median(np.linalg.norm(src.obsm["spatial_aligned"] - truth, axis=1))

    assert error() > 300
    reader = read(det.pl.report(src, tgt, tmp_path / "r.html", color="mark"))
    assert "undecided" in reader.text("#verdict code") and reader.page.is_disabled("#save")
    reader.color_by("mark")
    assert apart(reader, "red") > 100
    reader.page.click("#verdict a")
    reader.click("#pick-source", (5, 300))
    reader.page.click("#undo")
    for name in MARKS:
        for canvas in ("#pick-source", "#pick-target"):
            reader.click(canvas, reader.find(canvas, COLORS[name]))
        # How the view is rotated, mirrored or zoomed has no bearing on the points.
        reader.page.fill("#rotate", "115")
        reader.page.set_checked("#mirror", name == "red")
        reader.page.click("#fix [aria-label='Zoom out'] >> nth=1")
    assert reader.text("#status").startswith("3 pairs") and reader.page.is_visible("#preview")
    path = reader.save_landmarks(tmp_path)
    assert path.name == "landmarks.csv" and 'landmarks="landmarks.csv"' in reader.text("#fix pre")
    clicked = pd.read_csv(path)
    for adata, side in ((src, "source"), (tgt, "target")):
        centres = [adata.obsm["spatial"][adata.obs["mark"] == name].mean(axis=0) for name in MARKS]
        np.testing.assert_allclose(clicked[[f"{side}_x", f"{side}_y"]], centres, atol=20, rtol=0)
    det.tl.align(src, tgt, landmarks=path)
    assert error() < 15


@pytest.mark.slow
def test_names_from_the_data_stay_text(pair, read, tmp_path):
    src, tgt = pair
    for adata in pair:
        adata.obs[HOSTILE] = pd.Categorical(np.resize([HOSTILE, "__proto__"], adata.n_obs))
    src.uns["det"]["spatial_aligned"]["diagnostics"] |= Verdict(0.2, (Doubt("chance", HOSTILE),)).to_dict()
    src.uns["det"]["spatial_aligned"]["params"]["label_key"] = HOSTILE
    reader = read(det.pl.report(src, tgt, tmp_path / "r.html", title=HOSTILE))
    reader.color_by(HOSTILE)
    assert reader.page.locator("#legend button").all_inner_texts() == [HOSTILE, "__proto__"]
    assert reader.text("h1") == reader.page.title() == HOSTILE
    assert reader.text("#verdict li") == f"chance {HOSTILE}" and reader.page.locator("img").count() == 0


@pytest.mark.slow
def test_two_stains_are_drawn_as_images(read, tmp_path):
    image, red = stained()
    src, tgt = det.pp.from_image(image[::-1, ::-1], n_points=1500), det.pp.from_image(image, n_points=1500)
    impose(similarity(angle=180, centre=(159.5, 119.5)), src, tgt)
    src.uns["det"]["from_image"] = tgt.uns["det"]["from_image"]
    src.uns["det"]["spatial_aligned"]["params"]["features"] = "separate"
    reader = read(det.pl.report(src, tgt, tmp_path / "r.html"))
    reader.choose("Side by side")
    assert np.linalg.norm(reader.find("#main", "red", 0.2) - reader.find("#beside", "red", 0.2)) < 2
    reader.click("#pick-source", reader.find("#pick-source", "red", 0.2))
    reader.click("#pick-target", reader.find("#pick-target", "red", 0.2))
    np.testing.assert_allclose(pd.read_csv(reader.save_landmarks(tmp_path)), [[*((319, 239) - red), *red]], atol=1.5)


@pytest.mark.slow
def test_a_million_cells_make_a_file_of_a_few_megabytes(read, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    src, tgt = (ad.AnnData(obsm={"spatial": rng.uniform(0, 1000, (count, 2))}) for count in (1_000_000, 5000))
    impose(similarity(angle=90, centre=(500, 500)), src, tgt)
    src.obs["spatial_aligned_uncertainty"] = rng.random(src.n_obs)
    mark(src, src.obsm["spatial_aligned"], [(200, 200), (800, 300), (500, 800)], 60)
    mark(tgt, tgt.obsm["spatial"], [(200, 200), (800, 300), (500, 800)], 60)
    monkeypatch.setattr("det.pl._report.pair._scores", lambda *_: pd.DataFrame())  # slow, and not drawn
    path = det.pl.report(src, tgt, tmp_path / "r.html", color="mark")
    assert path.stat().st_size < 3e6
    reader = read(path)
    reader.color_by("mark")
    assert apart(reader, "blue") < 8 and "65,000 of the 1,005,000 cells" in reader.text("#compare")


@pytest.mark.parametrize(
    ("confidence", "codes", "headline"),
    [
        (0.99, [], "The alignment passed its checks"),
        (np.nan, [], "No warning, but judge it by eye"),
        (0.7, [], "Check this alignment"),
        (0.99, ["torn"], "Check this alignment"),
        (0.45, ["undecided"], "Check this alignment"),
        (0.1, ["undecided"], "Do not trust"),
        (0.1, ["ruled_out"], "Do not trust"),
        (np.nan, ["chance"], "Do not trust"),
    ],
)
def test_the_headline_follows_the_verdict(confidence, codes, headline):
    from det.pl._report.wording import Judgement

    verdict = Verdict(confidence, tuple(Doubt(code, "Why.") for code in codes))
    assert Judgement.from_diagnostics(verdict.to_dict()).headline.startswith(headline)


def test_a_target_that_is_not_the_sources_is_doubted_on_the_page(aligned, tmp_path):
    other_src, other = det.datasets.synthetic(n_cells=300, n_genes=30, rng=5)
    det.tl.align(other_src, other, model="rigid")
    with pytest.warns(det.AlignmentWarning, match="different frames") as caught:
        text = det.pl.report(aligned[0], other, tmp_path / "r.html").read_text(encoding="utf-8")
    assert sum("different frames" in str(each.message) for each in caught) == 1
    assert re.search("<h2>(.*?)</h2>", text)[1].startswith("Check") and "different frames" in text


@pytest.mark.slow
def test_nothing_is_written_to_the_slices_and_files_do_as_well(aligned, written, tmp_path):
    before = [contents(adata) for adata in aligned]
    assert det.pl.report(*aligned, path=tmp_path / "again.html").read_bytes() == written.read_bytes()
    np.testing.assert_equal([contents(adata) for adata in aligned], before)
    paths = [tmp_path / "src.h5ad", tmp_path / "tgt.h5ad"]
    for adata, path in zip(aligned, paths, strict=True):
        adata.write_h5ad(path)
    assert "passed its checks" in det.pl.report(*paths, tmp_path / "files.html").read_text(encoding="utf-8")
    backed = [ad.read_h5ad(path, backed="r") for path in paths]
    assert "Uncertainty" in det.pl.report(*backed, tmp_path / "backed.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_volumes_are_seen_from_above_and_take_no_landmarks(pair, read, tmp_path):
    src, tgt = pair
    transform = det.get.transform(src).padded(3)
    for adata in pair:
        adata.obsm["spatial"] = np.c_[adata.obsm["spatial"], np.linspace(0, 200, adata.n_obs)]
    impose(transform, src, tgt)
    reader = read(det.pl.report(src, tgt, tmp_path / "r.html"))
    assert "seen from above" in reader.text("#compare") and reader.page.locator("#fix").count() == 0


def test_bad_input_is_named_and_nothing_is_written(pair, tmp_path, monkeypatch):
    src, tgt = pair
    monkeypatch.chdir(tmp_path)
    (data := tmp_path / "tgt.h5ad").write_text("precious")
    for error, words, arguments, options in [
        (ValueError, "not the name of an HTML file", (src, tgt, data), {}),
        (FileNotFoundError, "folder .* does not exist", (src, tgt, tmp_path / "no" / "r.html"), {}),
        (TypeError, "adata_tgt is missing", (src, "r.html"), {}),
        (KeyError, "det.tl.align", (tgt, src, "r.html"), {}),
        (KeyError, "for a pair, call", ([src, tgt], "r.html"), {}),
        (KeyError, "Did you mean.*'label'", (src, tgt, "r.html"), {"color": ["gene_1", "Labels"]}),
    ]:
        with pytest.raises(error, match=words):
            det.pl.report(*arguments, **options)
    assert list(tmp_path.iterdir()) == [data] and data.read_text() == "precious"
