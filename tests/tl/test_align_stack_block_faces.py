"""Stacks that are laid on the outlines which their sections had in the block."""

import logging
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import shapely
from doubts import raises_doubt
from shapely import affinity
from skimage.measure import find_contours
from stacks import (
    area_changes,
    as_files,
    as_one,
    block_faces,
    cropped,
    cut,
    disturb,
    errors,
    errors_in_place,
    generated,
    radius,
    scrambled,
    table,
    without_warning,
)

import det

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


@cache
def _curved():
    sections = generated(6, n_cells=1000)
    size = radius(sections[0].obsm["spatial"])
    for k, section in enumerate(sections):
        section.obsm["spatial"] = section.obsm["spatial"] + size * np.array([0.15 * k, 0.02 * k**2])
    return disturb(sections), block_faces(sections)


@pytest.fixture
def sections():
    """Of an organ that runs through the block at a slant, and curves."""
    return [section.copy() for section in _curved()[0]]


@pytest.fixture
def faces():
    return list(_curved()[1])


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    """The option with which each pair is registered only once."""
    return {"cache_dir": tmp_path_factory.mktemp("pairs")}


def on_their_faces(section):
    return table(section, "sections")["on_block_face"].tolist()


def test_a_slant_is_lost_without_the_faces_and_kept_with_them(sections, faces, pairs, caplog):
    without_warning(sections, **pairs)
    assert errors(sections).mean() > 0.2
    assert "on_block_face" not in table(sections[0], "sections")
    with caplog.at_level(logging.INFO, "det"):
        without_warning(sections, block_faces=faces, **pairs)
    assert "9 of 9 registrations are in the cache" in caplog.text
    assert errors_in_place(sections).max() < 0.05
    assert np.abs(area_changes(sections)).max() < 0.05
    assert on_their_faces(sections[0]) == [True] * 6


def test_the_result_is_in_the_frame_of_the_photographs_and_opens_again(sections, faces, pairs, tmp_path):
    linear, offset = 40 * np.array([[0.6, 0.8], [0.8, -0.6]]), np.array([1e6, -3e5])
    for section in sections:
        section.obsm["truth"] = section.obsm["truth"] @ linear.T + offset
    without_warning(sections, block_faces=shapely.transform(faces, lambda xy: xy @ linear.T + offset), **pairs)
    assert errors_in_place(sections).max() < 0.05
    assert table(sections[0], "sections")["mirrored"].all()
    stored = ad.read_h5ad(as_files(sections[2:3], tmp_path)[0])
    transform, points = det.get.transform(stored), stored.obsm["spatial"]
    np.testing.assert_allclose(transform(points), stored.obsm["spatial_aligned"], rtol=1e-9)
    np.testing.assert_allclose(transform.inverse(transform(points)), points, atol=1e-5 * radius(points))
    assert on_their_faces(stored) == [True] * 6


def test_sections_without_a_face_lie_between_those_that_have_one(sections, faces, pairs):
    without_warning(sections, block_faces={k: faces[k] for k in (0, 3, 5)}, **pairs)
    assert errors_in_place(sections).max() < 0.07
    assert on_their_faces(sections[0]) == [True, False, False, True, False, True]


def test_one_face_gives_the_frame_alone(sections, faces, pairs):
    without_warning(sections, block_faces=[None, None, faces[2], None, None, None], **pairs)
    assert errors_in_place(sections)[2] < 0.05
    assert np.abs(area_changes(sections)).max() < 0.08


def test_faces_go_with_their_sections_in_any_order_and_form(sections, faces, pairs, tmp_path):
    names = [f"S{k}" for k in range(6)]
    backwards = sections[::-1]
    without_warning(backwards, order=range(5, -1, -1), block_faces=faces[::-1], **pairs)
    assert errors_in_place(sections).max() < 0.05
    expected = np.vstack([section.obsm["spatial_aligned"] for section in sections])

    adata = as_one(_curved()[0])
    without_warning(adata, library_key="section", block_faces=pd.Series(faces, names)[::-1], **pairs)
    np.testing.assert_allclose(adata.obsm["spatial_aligned"], expected, atol=1e-6 * radius(expected))

    paths = as_files(_curved()[0], tmp_path / "in")
    without_warning(paths, block_faces=dict(zip(paths, faces, strict=True)), out_dir=tmp_path / "out", **pairs)
    written = np.vstack([ad.read_h5ad(tmp_path / "out" / path.name).obsm["spatial_aligned"] for path in paths])
    np.testing.assert_allclose(written, expected, atol=1e-6 * radius(expected))
    assert pd.read_csv(tmp_path / "out/sections.csv")["on_block_face"].all()


@pytest.mark.slow
def test_the_recipe_for_masks_gives_their_pixels(sections, faces, pairs):
    low = np.min([face.bounds[:2] for face in faces], axis=0)  # so that some touch the image's border
    pixel = radius(sections[0].obsm["truth"]) / 50
    rows, columns = np.indices((300, 300))
    masks = [shapely.contains_xy(face, low[0] + pixel * columns, low[1] + pixel * rows) for face in faces]
    outlines = [max(find_contours(np.pad(mask, 1)), key=len)[:, ::-1] - 1 for mask in masks]
    without_warning(sections, block_faces=outlines, **pairs)
    without_warning(
        sections, block_faces=shapely.transform(faces, lambda xy: (xy - low) / pixel), key_added="exact", **pairs
    )
    offsets = np.vstack([section.obsm["spatial_aligned"] - section.obsm["exact"] for section in sections])
    assert np.abs(offsets.mean(0)).max() < 0.5
    assert radius(offsets) < 1


@pytest.mark.slow
def test_a_section_that_lacks_a_piece_is_not_stretched_to_fill_its_face(sections, faces):
    sections[1], sections[3] = cropped(sections[1], 0.25, 0.0), cropped(sections[3], 0.2, 2.0)
    without_warning(sections, block_faces=faces)
    assert np.abs(area_changes(sections)).max() < 0.05
    assert errors_in_place(sections).max() < 0.06


@pytest.mark.parametrize("k", [0, 3])
@pytest.mark.parametrize("fault", ["shifted", "turned", "halved"])
@pytest.mark.slow
def test_a_face_that_does_not_belong_is_named_and_spoils_nothing(fault, k, sections, faces, pairs):
    # An end has no face beyond it, so a slighter shift there passes for a curve.
    faces[k] = {
        "shifted": affinity.translate(faces[k], (0.4 if k else 0.8) * radius(sections[k].obsm["truth"])),
        "turned": affinity.rotate(faces[k], 70),
        "halved": affinity.scale(faces[k], 0.5, 0.5),
    }[fault]
    with raises_doubt("block_face_refused", f"The block face does not fit '{k}', and is left out"):
        det.tl.align_stack(sections, block_faces=faces, **pairs)
    assert on_their_faces(sections[0]) == [other != k for other in range(6)]
    assert table(sections[0], "sections")["doubtful"].tolist() == [other == k for other in range(6)]
    assert np.delete(errors_in_place(sections), k).max() < 0.05
    assert errors_in_place(sections)[k] < 0.1


def test_faces_of_another_organ_are_refused_and_nothing_is_written(sections, pairs):
    with pytest.raises(ValueError, match="More than a third of block_faces do not fit"):
        det.tl.align_stack(sections, block_faces=[[[0, 0], [5, 0], [0, 1]]] * 6, **pairs)
    assert not any("spatial_aligned" in section.obsm or "det" in section.uns for section in sections)


@pytest.mark.slow
def test_round_faces_are_warned_of_and_turn_the_stack_least():
    sections = generated(4, n_cells=2000)
    centre, size = sections[0].obsm["spatial"].mean(0), 0.7 * radius(sections[0].obsm["spatial"])
    sections = [own[np.linalg.norm(own.obsm["spatial"] - centre, axis=1) < size].copy() for own in sections]
    disturb(sections, warp=0.02, turn=0.05)
    with raises_doubt("block_faces_undecided", "about as well with the whole stack rotated or mirrored"):
        det.tl.align_stack(sections, block_faces=[shapely.Point(centre).buffer(size)] * 4)
    assert errors_in_place(sections).max() < 0.15


@pytest.mark.slow
def test_a_section_that_matches_no_neighbour_is_placed_by_its_face(sections, faces):
    scrambled(sections[2])
    with pytest.warns(det.AlignmentWarning, match="No neighbour matches '2'"):
        det.tl.align_stack(sections, block_faces=faces)
    assert errors_in_place(sections).max() < 0.07
    assert det.get.transform(sections[2]).is_linear


@pytest.mark.parametrize(
    "options", [{"model": "rigid"}, {"model": "similarity"}, {"model": "affine"}, {"scale": False}], ids=str
)
@pytest.mark.slow
def test_the_model_and_the_scale_are_obeyed(options, sections, faces):
    sections, faces = sections[:3], faces[:3]
    without_warning(sections, block_faces=faces, **options)
    assert errors_in_place(sections).max() < 0.08
    for transform in map(det.get.transform, sections):
        lengths = np.linalg.svdvals(transform.matrix[:2, :2])
        assert transform.is_linear == ("model" in options)
        assert np.isclose(*lengths) == (options.get("model") in ("rigid", "similarity"))
        assert np.isclose(lengths.prod(), 1) == (options.get("model", "rigid") == "rigid")


def test_fixed_sizes_need_faces_in_the_same_units(sections, faces):
    with pytest.raises(ValueError, match=r"block_faces are (9\.\d+|10(\.\d)?) times as large.*Convert the outlines"):
        det.tl.align_stack(sections[:2], block_faces=shapely.transform(faces[:2], lambda xy: 10 * xy), scale=False)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ([SQUARE], ValueError, "1 outlines for 6 sections"),
        ([None] * 6, ValueError, "holds no outline"),
        ({}, ValueError, "holds no outline"),
        ({"S9": SQUARE}, KeyError, "block_faces names 'S9', which is no section"),
        ({0: SQUARE, "0": SQUARE}, ValueError, "names section '0' twice"),
        ("faces.geojson", TypeError, "must be a dict from section names to outlines, or a list, not str"),
        (pd.DataFrame({"geometry": [SQUARE]}), TypeError, "pass its .geometry"),
        (shapely.Polygon(SQUARE), TypeError, "not Polygon"),
        ({1: np.ones((30, 40), bool)}, ValueError, r"section '1' has the shape \(30, 40\).*find_contours"),
        ({1: "face.png"}, TypeError, "section '1' is a str"),
        ({1: shapely.Point(0, 0)}, TypeError, "section '1' is a Point"),
        ({1: shapely.Polygon()}, ValueError, "has no area"),
        ({1: [[0, 0], [1, 1], [2, 2]]}, ValueError, "has no area"),
        ({1: [[0, 0], [1, np.nan], [2, 0]]}, ValueError, "NaN or infinite"),
        ({1: np.random.default_rng(0).random((500, 2))}, ValueError, "do not follow an outline in order"),
    ],
)
def test_bad_faces_are_refused_with_the_cause(given, error, message, sections):
    with pytest.raises(error, match=message):
        det.tl.align_stack(sections, block_faces=given)


def test_only_one_option_can_give_the_frame(sections, faces):
    with pytest.raises(ValueError, match="block_faces and reference"):
        det.tl.align_stack(sections, block_faces=faces, reference=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(The pose is un|No neighbour|The stack breaks|There may be a tear)")
@pytest.mark.parametrize("name", ["bdtnp_fly_3d/stage5", "stereoseq_fly_3d/E9-10h"])
def test_a_volume_that_was_cut_gets_its_shape_and_its_areas_back(name, section):
    sections = disturb(cut(section(name), 12, axis=0))
    det.tl.align_stack(sections, block_faces=block_faces(sections))
    thirds = errors_in_place(sections).reshape(3, 4).mean(1)
    assert thirds.mean() < 0.05
    assert thirds.max() < 0.06
    assert np.abs(area_changes(sections)).max() < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The pose is un")
def test_the_face_of_a_tip_that_veers_is_kept(section):
    sections = disturb(cut(section("stereoseq_fly_3d/E7-9h"), 12, axis=1), rng=2)[:5]
    det.tl.align_stack(sections, block_faces=block_faces(sections))
    assert on_their_faces(sections[0]) == [True] * 5
    assert errors_in_place(sections).max() < 0.08
