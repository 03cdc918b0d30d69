"""What align_stack takes, what it writes, and what can be done with that."""

import logging
import warnings
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from doubts import raises_doubt
from drawn import dots, scatters
from matplotlib.figure import Figure
from slices import contents, distance, logged
from stacks import (
    QUICK,
    as_files,
    as_one,
    assert_clean,
    clean,
    disturb,
    errors,
    generated,
    quickly,
    scrambled,
    small,
    table,
)

import det

NAMES = ["S1", "S2", "S10", "S11"]


def parts(adata, names=NAMES):
    return [adata[adata.obs["section"] == name].copy() for name in names]


def test_writes_its_slots_and_changes_no_input():
    sections = small()
    before = [contents(section) for section in sections]
    assert quickly(sections, z_spacing=25) is None
    assert errors(sections).max() < 0.1
    for k, (section, old) in enumerate(zip(sections, before, strict=True)):
        assert set(section.obsm) - set(old["obsm"]) == {"spatial_aligned", "spatial_aligned_3d"}
        assert set(section.obs) - set(old["obs"]) == {
            f"spatial_aligned_{name}" for name in ("area_ratio", "bridged", "frame", "checksum")
        }
        np.testing.assert_array_equal(section.X.toarray(), old["X"])
        points, aligned = section.obsm["spatial"], section.obsm["spatial_aligned"]
        np.testing.assert_array_equal(points, old["obsm"]["spatial"])
        np.testing.assert_array_equal(section.obsm["spatial_aligned_3d"], np.c_[aligned, np.full(300, 25 * k)])
        warp = det.get.transform(section)
        np.testing.assert_allclose(warp(points), aligned)
        np.testing.assert_allclose(warp.inverse(aligned), points, atol=1e-3)
        np.testing.assert_allclose(
            section.obs["spatial_aligned_area_ratio"], np.linalg.det(warp.jacobian(points)), 1e-5
        )
        assert section.uns["det"]["spatial_aligned"]["format_version"] == 1
    pairs = table(sections[0], "pairs")
    assert (pairs["source"] + pairs["target"]).tolist() == ["10", "20", "21", "31", "32"]


def test_a_second_call_and_any_number_of_threads_give_the_same():
    sections = small()
    for n_jobs in (1, 3):
        quickly(sections, n_jobs=n_jobs)
        assert_clean(sections, atol=0)


def test_rows_in_any_order_get_their_own_coordinates():
    adata = as_one(small(), NAMES)
    order = np.random.default_rng(0).permutation(adata.n_obs)
    adata = adata[order].copy()
    adata.obs_names = ["cell"] * adata.n_obs
    quickly(adata, library_key="section", z_spacing=5)
    assert distance(adata.obsm["spatial_aligned"], np.vstack(clean())[order]) < 0.002
    np.testing.assert_array_equal(adata.obsm["spatial_aligned_3d"][:, 2], order // 300 * 5)
    for name in NAMES:
        rows = (adata.obs["section"] == name).to_numpy()
        warp = det.get.transform(adata, library=name)
        np.testing.assert_allclose(warp(adata.obsm["spatial"][rows]), adata.obsm["spatial_aligned"][rows])


@pytest.mark.parametrize(
    ("column", "order", "expected"),
    [
        (["S10", "S2", "s1"], None, ["s1", "S2", "S10"]),
        ([10, 9, -20], None, ["-20", "9", "10"]),
        (["-0.04", "-0.29", "0.1"], None, ["-0.29", "-0.04", "0.1"]),
        (pd.Categorical(["a", "b", "c"], ["c", "unused", "a", "b"]), None, ["c", "a", "b"]),
        (["a", "b", "c"], ["b", "c", "a"], ["b", "c", "a"]),
    ],
)
def test_the_order_of_one_object(column, order, expected):
    adata = as_one(small(3))
    adata.obs["section"] = pd.Series(column).repeat(300).array
    quickly(adata, library_key="section", order=order)
    assert table(adata, "sections")["name"].tolist() == expected
    z = [expected.index(str(name)) for name in adata.obs["section"]]
    np.testing.assert_array_equal(adata.obsm["spatial_aligned_3d"][:, 2], z)


def test_a_dict_sorts_naturally_and_copies_come_back_as_given(caplog):
    given = dict(reversed(list(zip(NAMES, small(), strict=True))))
    with caplog.at_level(logging.WARNING, "det"):
        copies = quickly(given, copy=True)
    assert "'S1', 'S2', 'S10', 'S11'" in caplog.text
    assert list(copies) == list(given)
    assert_clean([copies[name] for name in NAMES])
    assert not any("spatial_aligned" in section.obsm or section.uns for section in given.values())


@pytest.mark.parametrize("z_spacing", [[0, 10, 40], {"2": 40, "0": 0, "1": 10}])
def test_each_section_may_have_its_own_z(z_spacing):
    sections = quickly(small(3), z_spacing=z_spacing, copy=True)
    assert [set(section.obsm["spatial_aligned_3d"][:, 2]) for section in sections] == [{0}, {10}, {40}]


def with_z(z):
    sections = small(len(z))
    for section, own in zip(sections, z, strict=True):
        section.obsm["spatial"] = np.c_[section.obsm["spatial"], np.broadcast_to(own, 300)]
    return sections


@pytest.mark.filterwarnings("error::det.AlignmentWarning")
def test_the_sections_own_z_is_kept_and_gives_their_order():
    adata = as_one(with_z([-5, 10, 40]), ["b", "a", "c"])
    quickly(adata, library_key="section", z_spacing=None)
    assert table(adata, "sections")["name"].tolist() == ["b", "a", "c"]
    np.testing.assert_allclose(adata.obsm["spatial_aligned_3d"][:, 2], adata.obsm["spatial"][:, 2])
    quickly(with_z([0, 0]))
    quickly(with_z([0, 7]), z_spacing=10)
    for z, message in (([3, 3], "all have z = 3"), ([0, np.arange(300) % 7], "of '1' have no third column with one")):
        with pytest.raises(ValueError, match=message):
            quickly(with_z(z), z_spacing=None)


def test_the_reference_keeps_its_coordinates():
    sections = quickly(small(), reference=2, copy=True)
    np.testing.assert_allclose(sections[2].obsm["spatial_aligned"], sections[2].obsm["spatial"], atol=1e-9)
    assert errors(sections).max() < 0.1


def test_a_rigid_stack_keeps_every_length():
    sections = quickly(small(3), model="rigid", levels="merfish", prealigned=False, copy=True)
    for section in sections:
        before, after = (np.diff(section.obsm[key], axis=0) for key in ("spatial", "spatial_aligned"))
        np.testing.assert_allclose(np.linalg.norm(after, axis=1), np.linalg.norm(before, axis=1))


def test_each_section_gets_labels_from_its_neighbour():
    adata = as_one(small(), NAMES)
    quickly(adata, library_key="section", label_key="layer")
    for section in parts(adata):
        assert (section.obs["layer_transferred"] == section.obs["layer"]).mean() > 0.7


def dense(section):
    section.X = section.X.toarray().astype(np.uint16)


def by_column(section):
    section.X = sp.csc_array(section.X)


def other_names(section):
    section.var_names = section.var_names.str.upper()


def text_coordinates(section):
    section.obsm["spatial"] = pd.DataFrame(section.obsm["spatial"], section.obs_names, ["x", "y"]).astype(str)


def far_away(section):
    section.obsm["spatial"] += 1e7


def millimetres(section):
    section.obsm["spatial"] /= 1000


def log_normalised(section):
    section.X = logged(section.X)


@pytest.mark.parametrize(
    "change", [dense, by_column, other_names, text_coordinates, far_away, millimetres, log_normalised]
)
def test_one_section_in_another_form_gives_the_clean_result(change):
    sections = small(3)
    change(sections[1])
    quickly(sections)
    assert_clean(sections, atol=0.03 if change in (millimetres, log_normalised) else 1e-4)


def test_backed_sections_and_a_third_column(tmp_path):
    sections = []
    for k, section in enumerate(small()):
        section.obsm["spatial"] = np.c_[section.obsm["spatial"], np.full(300, 7.0 * k)]
        section.write_h5ad(tmp_path / f"{k}.h5ad")
        sections.append(ad.read_h5ad(tmp_path / f"{k}.h5ad", backed="r"))
    with pytest.warns(det.AlignmentWarning, match="their own z, from 0 to 21.*z_spacing=None"):
        quickly(sections)
    for k, section in enumerate(sections):
        np.testing.assert_allclose(section.obsm["spatial_aligned"], np.c_[clean()[k], np.full(300, 7.0 * k)])


def test_cells_without_coordinates_stay_without():
    adata = as_one(small())
    adata.obsm["spatial"][[310, 320]] = np.nan
    with pytest.warns(det.AlignmentWarning, match="2 cells of section 'S1' have NaN"):
        quickly(adata, library_key="section")
    missing = np.isnan(adata.obsm["spatial_aligned_3d"])
    assert np.flatnonzero(missing.any(1)).tolist() == np.flatnonzero(missing.all(1)).tolist() == [310, 320]
    kept = ~missing[:, 0]
    assert distance(adata.obsm["spatial_aligned"][kept], np.vstack(clean())[kept]) < 0.01


def test_results_on_a_view_are_not_lost_silently():
    adata = as_one(small())
    view = adata[adata.obs["section"] != "S3"]
    with pytest.warns(ad.ImplicitModificationWarning, match="written to a view"):
        quickly(view, library_key="section")
    np.testing.assert_allclose(view.obsm["spatial_aligned"], np.vstack(clean(3)))


def test_a_shared_embedding_or_a_guide_replaces_expression():
    sections = small(3)
    det.pp.joint_pca(sections)
    for section in sections:
        section.X = None
    for options in ({"use_rep": "X_joint_pca"}, {"guide_key": "layer"}):
        assert errors(quickly(sections, copy=True, **options)).max() < 0.1


@pytest.mark.parametrize("library_key", [None, "section"])
def test_embeddings_that_were_fitted_apart_are_refused(library_key):
    from sklearn.decomposition import PCA

    sections = small(3)
    for section in sections:
        section.obsm["X_pca"] = PCA(8).fit_transform(logged(section.X))
    with pytest.raises(ValueError, match="fitted separately"):
        quickly(as_one(sections) if library_key else sections, library_key=library_key, use_rep="X_pca")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"key_added": "spatial"}, ValueError, "never overwritten"),
        ({"key_added": "a/b"}, ValueError, "cannot be stored"),
        ({"library_key": "layer"}, ValueError, "leave it out"),
        ({"order": [0, 1, 2]}, ValueError, "leaves out '3'"),
        ({"order": [0, 1, 1, 2, 3]}, ValueError, "repeats '1'"),
        ({"reference": "S9"}, KeyError, "no section"),
        ({"z_spacing": 0}, ValueError, "is no gap"),
        ({"z_spacing": [1, 2]}, ValueError, "each of the 4 sections"),
        ({"z_spacing": {"0": 1}}, KeyError, "no z for '1'"),
        ({"spatial_key": "xy"}, KeyError, "section '0' has no coordinates"),
        ({"layer": "counts"}, KeyError, "no layer 'counts'"),
        ({"label_key": "typo"}, KeyError, "No section has labels"),
        ({"guide_key": "typo"}, KeyError, "no column 'typo'"),
        ({"z_spacing": None}, ValueError, "of '0', '1', '2', '3' have no third column"),
        ({"features": "own"}, ValueError, "features"),
        ({"model": "elastic"}, ValueError, "model"),
        ({"client": "127.0.0.1"}, TypeError, "distributed.Client"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"landmarks": ([[0, 0]], [[0, 0]])}, TypeError, "must be a dict"),
        ({"landmarks": {(0, 1): ([[0, 0]], [[0, 0], [1, 1]])}}, ValueError, "same rows"),
        ({"cache_dir": __file__}, NotADirectoryError, "cache_dir"),
        ({"out_dir": __file__}, NotADirectoryError, "out_dir"),
    ],
)
def test_a_bad_option_is_named_and_changes_nothing(options, error, message):
    sections = small()
    with pytest.raises(error, match=message):
        quickly(sections, **options)
    np.testing.assert_equal(list(map(contents, sections)), list(map(contents, small())))


def test_bad_sections_are_named():
    first, second, third = small(3)
    foreign, line = third.copy(), third.copy()
    foreign.var_names = [f"other{k}" for k in range(40)]
    line.obsm["spatial"][:, 1] = 0
    unnamed = as_one([first, second])
    unnamed.obs.loc[unnamed.obs_names[:3], "section"] = None
    for given, options, error, message in [
        ([first], {}, ValueError, "at least 2"),
        ([first, second, first], {}, ValueError, "among the sections twice"),
        ([first, second.X], {}, TypeError, "must be an AnnData"),
        ([first, second, third[:3].copy()], {}, ValueError, "section '2' has too few"),
        ([first, second, third[:0].copy()], {}, ValueError, "section '2' has too few"),
        ([first, second, line], {}, ValueError, "section '2' lie on a line"),
        ([first, second, foreign], {}, ValueError, "other0"),
        (first, {}, ValueError, "needs library_key"),
        (unnamed, {"library_key": "section"}, ValueError, "missing for 3 cells"),
    ]:
        with pytest.raises(error, match=message):
            quickly(given, **options)
    np.testing.assert_equal(contents(first), contents(small(1)[0]))


def test_an_interruption_at_the_last_section_changes_no_object(monkeypatch):
    sections = quickly(small(), copy=True)
    before, put = list(map(contents, sections)), det._adata.slots._put
    failures = [KeyboardInterrupt()]

    def failing(container, key, value):
        if container is sections[-1].uns and failures:
            raise failures.pop()
        put(container, key, value)

    monkeypatch.setattr(det._adata.slots, "_put", failing)
    with pytest.raises(KeyboardInterrupt):
        quickly(sections, z_spacing=9, reference=1)
    for section, old in zip(sections, before, strict=True):
        np.testing.assert_equal(dict(section.obsm), old["obsm"])
        assert table(section, "sections")["z"].max() == 3


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_results_survive_a_file(suffix, tmp_path):
    names = ["../a", "=b"]
    adata = as_one(small(2), names)
    quickly(adata, library_key="section", order=names, label_key="layer")
    getattr(adata, f"write_{suffix}")(tmp_path / f"stack.{suffix}")
    read = getattr(ad, f"read_{suffix}")(tmp_path / f"stack.{suffix}")
    for name, section, expected in zip(names, small(2), clean(2), strict=True):
        np.testing.assert_allclose(det.get.transform(read, library=name)(section.obsm["spatial"]), expected)
    for name in ("pairs", "sections"):
        assert table(read, name).to_csv() == table(adata, name).to_csv()
    assert det.tl.consensus(read).uns["det"]["consensus"]["slices"].tolist() == names


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_each_sections_verdict_survives_a_file(suffix, tmp_path):
    sections = small(3)
    sections[2].X = sections[2].X * 0
    adata = as_one(sections)
    with pytest.warns(det.AlignmentWarning, match="No neighbour matches 'S2'") as caught:
        quickly(adata, library_key="section")
    getattr(adata, f"write_{suffix}")(tmp_path / f"stack.{suffix}")
    read = getattr(ad, f"read_{suffix}")(tmp_path / f"stack.{suffix}")
    sound, blank = (det.get.verdict(read, library=name) for name in ("S0", "S2"))
    assert (sound.doubts, blank.codes) == ((), ("bridged",))
    assert blank.confidence < 0.1
    assert blank.doubts[0].message in [str(each.message) for each in caught]
    assert blank.doubts[0].details == {"sections": ("S2",)}
    assert table(read, "sections")["doubts"].tolist() == ["", "", "bridged"]


def test_a_later_alignment_of_one_section_leaves_nothing_of_the_stack():
    section = quickly(small(2), copy=True)[1]
    det.tl.align(section, small(3)[2], **QUICK)
    assert "spatial_aligned_bridged" not in section.obs
    assert "spatial_aligned_3d" not in section.obsm


def test_a_newer_format_and_an_unknown_section_are_refused():
    adata = quickly(as_one(small(2)), library_key="section", copy=True)
    with pytest.raises(ValueError, match=r"Pass library=, of \['S0', 'S1'\]"):
        det.get.transform(adata)
    with pytest.raises(KeyError, match="no section 'S7'"):
        det.get.transform(adata, library="S7")
    adata.uns["det"]["spatial_aligned"]["format_version"] = 2
    for use in (lambda stack: det.get.transform(stack, library="S1"), det.pl.stack, det.tl.consensus):
        with pytest.raises(ValueError, match="newer version"):
            use(adata)


@pytest.fixture(params=["list", "one object"])
def two_sections(request):
    """Two sections of an aligned stack, with an image whose pixels say where they were."""
    sections = small(3)
    for section in sections:
        section.obsm["spatial"] += 100 - section.obsm["spatial"].min(0)
    if request.param == "list":
        quickly(sections)
    else:
        sections = parts(quickly(as_one(sections, NAMES[:3]), library_key="section", copy=True))
    image = np.stack([*np.meshgrid(np.arange(700.0), np.arange(700.0)), np.zeros((700, 700))], axis=-1)
    sections[2].uns["spatial"] = {"slide": {"images": {"hires": image}, "scalefactors": {"tissue_hires_scalef": 1}}}
    return sections[2], sections[1]


def test_pairwise_tools_work_on_two_sections(two_sections):
    source, target = two_sections
    with warnings.catch_warnings():
        warnings.simplefilter("error", det.AlignmentWarning)
        det.tl.transfer_labels(target, source, "layer")
        scores = det.metrics.evaluate(source, target, label_key="layer")
    assert (source.obs["layer_transferred"] == source.obs["layer"]).mean() > 0.7
    assert scores["accuracy"] > 0.7
    assert scores["topology"] > 0.85
    assert scores["folded"] == 0
    ax = det.pl.overlay(source, target, ax=Figure().add_subplot())
    drawn = np.vstack([dots(collection) for collection in scatters(ax)])
    expected = np.vstack([section.obsm["spatial_aligned"] for section in two_sections])
    np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(expected, axis=0))


@pytest.mark.parametrize("tool", [det.pl.overlay, det.pl.matches, det.tl.uncertainty])
def test_a_pairwise_tool_says_how_to_get_a_section_from_one_object(tool):
    adata = quickly(as_one(small(2)), library_key="section", copy=True)
    with pytest.raises((ValueError, KeyError), match="cut out one section first"):
        tool(adata, adata.copy())


def transfer_between_the_ends(sections):
    det.tl.transfer_labels(sections[0], sections[-1], "layer")


@pytest.mark.filterwarnings("ignore:The slices do not overlap")
@pytest.mark.parametrize("tool", [det.tl.consensus, det.pl.stack, transfer_between_the_ends])
def test_sections_of_separate_stacks_are_objected_to_unless_those_share_a_reference(tool, tmp_path):
    pools = tool is det.tl.consensus
    objects = partial(pytest.raises, ValueError) if pools else partial(pytest.warns, det.AlignmentWarning)
    first, second = quickly(small()[:2], copy=True), quickly(small()[2:], copy=True)
    second = list(map(ad.read_h5ad, as_files(second, tmp_path)))
    with objects(match="aligned in separate calls"):
        tool(first + second)
    with objects(match="aligned in separate calls"):
        tool(quickly(small()[:2], reference=0, copy=True) + quickly(small()[2:], reference=0, copy=True))
    first, second = quickly(small()[:2], reference=1, copy=True), quickly(small()[1:], reference=0, copy=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", det.AlignmentWarning)
        tool(first + second[1:])


def test_the_uncertainty_of_a_doubtful_section_repeats_the_doubt():
    sections = disturb(generated(4))
    scrambled(sections[1])
    with raises_doubt("bridged", "No neighbour matches '1'"):
        det.tl.align_stack(sections)
    assert [det.get.verdict(own).codes for own in sections] == [(), ("bridged",), (), ()]
    assert det.get.verdict(sections[1]).confidence <= 0.5
    with pytest.warns(det.AlignmentWarning, match="its radii leave that doubt out.*No neighbour matches '1'"):
        det.tl.uncertainty(sections[1], sections[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error", det.AlignmentWarning)
        det.tl.uncertainty(sections[3], sections[2])


def test_a_sections_image_follows_its_cells(two_sections):
    source, target = two_sections
    det.tl.warp_image(source, target, scale_factor=1)
    image = source.uns["spatial_aligned"]["slide_aligned"]["images"]["hires"]
    columns, rows = np.rint(source.obsm["spatial_aligned"]).astype(int).T
    np.testing.assert_allclose(image[rows, columns, :2], source.obsm["spatial"], atol=1)


def test_a_section_that_moved_gets_no_unmoved_image_as_a_target(two_sections):
    source, target = two_sections
    target.uns["spatial"] = {"other": source.uns["spatial"]["slide"]}
    det.tl.warp_image(source, target)
    assert "spatial_aligned" not in target.uns
    det.tl.warp_image(target, scale_factor=0.8)
    det.tl.warp_image(source, target)
    assert list(target.uns["spatial_aligned"]) == ["other_aligned"]
    assert source.uns["spatial_aligned"]["slide_aligned"]["scalefactors"]["tissue_hires_scalef"] == 0.8
