import numpy as np
import pandas as pd
import pytest
from drawn import dots, legend, notes, scatters
from matplotlib import pyplot
from matplotlib.collections import PathCollection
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
    volume, scores = det.pl.stack(aligned, color="z")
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
    volume, scores = det.pl.stack(sections, color="z")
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


def test_by_default_one_layer_has_one_colour_in_all_sections_and_neighbours_are_shown(aligned):
    volume, scores = det.pl.stack(aligned)
    colors = [PathCollection.get_facecolor(collection) for collection in scatters(volume)]
    means = np.array(
        [
            pd.DataFrame(own[:, :3]).groupby(section.obs["layer"].to_numpy()).mean()
            for own, section in zip(colors, aligned, strict=True)
        ]
    )
    assert means.std(axis=0).mean() < 0.4 * means.mean(axis=0).std(axis=0).mean()
    neighbours = [ax for ax in volume.figure.axes if ax not in (volume, scores)]
    assert [ax.get_title() for ax in neighbours] == ["0 and 1", "1 and 2", "2 and 3"]
    for collection, section in zip(scatters(neighbours[1]), aligned[1:3], strict=True):
        shown = np.isin(section.obsm["spatial_aligned"][:, 0], dots(collection)[:, 0])
        assert shown.sum() == len(dots(collection)) and 0.3 < shown.mean() < 0.7


def test_a_long_stack_is_cut_open_and_shows_its_doubtful_neighbours(aligned):
    sections = [aligned[0].copy() for _ in range(14)]
    names = pd.DataFrame({"name": list(map(str, range(14))), "z": np.arange(14.0), "bridged": False})
    for k, section in enumerate(sections):
        section.obsm["spatial_aligned_3d"][:, 2] = 10 * k
        section.uns["det"]["spatial_aligned"] |= {"name": str(k), "sections": names}
    sections[6].uns["det"]["spatial_aligned"]["diagnostics"]["bridged"] = True
    volume, _ = det.pl.stack(sections)
    assert "cut away" in notes(volume) and 0.6 < len(cells(volume)) / len(expected_cells(sections)) < 0.9
    assert {"5 and 6", "6 and 7"} < {ax.get_title() for ax in volume.figure.axes}
