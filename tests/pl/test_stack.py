import numpy as np
import pytest
from drawn import dots, legend, notes, scatters
from matplotlib import pyplot
from stacks import as_files, as_one, quickly, small, table

import det


@pytest.fixture(scope="module")
def aligned():
    return quickly(small(), z_spacing=100, copy=True)


def cells(ax):
    points = np.vstack([np.column_stack(collection._offsets3d) for collection in scatters(ax)])
    return points[np.lexsort(points.T)]


def expected_cells(sections):
    points = np.vstack([section.obsm["spatial_aligned_3d"] for section in sections])
    return points[np.lexsort(points.T)]


def test_draws_every_cell_at_its_z_and_every_pair_between_its_sections(aligned):
    volume, scores = det.pl.stack(aligned)
    np.testing.assert_allclose(cells(volume), expected_cells(aligned))
    for collection in scatters(volume):
        np.testing.assert_array_equal(collection.get_array(), collection._offsets3d[2])
    assert not notes(volume)
    overlaps = table(aligned[0], "pairs")["overlap"].to_numpy()  # explicit levels measure no evidence
    near, far = map(dots, scatters(scores))
    np.testing.assert_allclose(near, np.c_[[0.5, 1.5, 2.5], overlaps[[0, 2, 4]]])
    np.testing.assert_allclose(far, np.c_[[1, 2], overlaps[[1, 3]]])
    assert (list(legend(scores)), scores.get_ylabel()) == (["neighbours", "further apart"], "overlap")


def test_a_bridged_section_and_its_pairs_stand_out(aligned):
    sections = [section.copy() for section in aligned]
    sections[3].obs["spatial_aligned_bridged"] = True
    table(sections[3], "sections")["bridged"] = [False, False, False, True]
    table(sections[3], "pairs")[["evidence", "used"]] = [[20, True], [15, True], [22, True], [1, False], [2, False]]
    volume, scores = det.pl.stack(sections)
    assert list(legend(scores)) == ["neighbours", "further apart", "not used", "chance", "bridged"]
    np.testing.assert_array_equal(dots(scatters(scores)[2]), [[2, 1], [2.5, 2]])
    assert [patch.get_x() + patch.get_width() / 2 for patch in scores.patches] == [3]
    (plain,) = (collection for collection in scatters(volume) if collection.get_array() is None)
    assert set(plain._offsets3d[2]) == {300}


def test_colours_by_a_label_or_a_gene(aligned):
    volume, _ = det.pl.stack(aligned, color="layer")
    assert list(legend(volume)) == list(aligned[0].obs["layer"].cat.categories)
    volume, _ = det.pl.stack(aligned, color="gene_3")
    drawn = np.concatenate([collection.get_array() for collection in scatters(volume)])
    np.testing.assert_array_equal(np.sort(drawn), np.sort(as_one(aligned)[:, "gene_3"].X.toarray().ravel()))


def test_one_object_with_odd_names_and_a_flat_stack():
    names = ["$\\bad{$", "_hidden", "=1"]
    adata = quickly(as_one(small(3), names), library_key="section", order=names, copy=True)
    volume, scores = det.pl.stack(adata)
    volume.figure.canvas.draw()
    assert [label.get_text() for label in scores.get_xticklabels()] == names
    np.testing.assert_allclose(cells(volume), expected_cells([adata]))
    assert "z is stretched" in notes(volume)


@pytest.mark.parametrize("color", [None, "layer", "gene_3"])
def test_files_are_drawn_like_objects(aligned, color, tmp_path):
    volume, _ = det.pl.stack(as_files(aligned, tmp_path), color=color)
    np.testing.assert_allclose(cells(volume), expected_cells(aligned))


def test_one_axes_gets_the_panel_of_its_kind(aligned):
    flat, solid = pyplot.figure().add_subplot(), pyplot.figure().add_subplot(projection="3d")
    assert (det.pl.stack(aligned, ax=flat), det.pl.stack(aligned, ax=solid)) == (flat, solid)
    assert (flat.get_title(), solid.get_title()) == ("Pairs", "Sections")


def test_what_is_no_stack_is_refused_without_a_figure(pair):
    for given in (small(2), pair, pair[0], []):
        with pytest.raises((KeyError, ValueError), match="det.tl.align_stack|no slices"):
            det.pl.stack(given)
    assert not pyplot.get_fignums()
