"""The default lands on the truth, with no warning, whatever the pose and whatever is missing."""

from dataclasses import replace

import domains
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree
from splits import bent, generated, halves, part, problem, radius, turned

import det
from det.core.geometry.overlap import overlap
from det.core.transform.fields import GaussianField
from det.core.transform.stage import Stage
from det.core.transform.unfold import unfolded

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::det.AlignmentWarning")]


@pytest.mark.parametrize(
    ("rotation", "scale", "mirror"),
    [(10, 1, False), (170, 1, False), (-95, 1, True), (60, 1e-3, False), (120, 7, True)],
)
def test_any_pose_is_found_and_recorded(rotation, scale, mirror):
    case = generated(rotation=rotation, scale=scale, mirror=mirror)
    fit = case.register()
    assert case.error(fit.aligned) * case.radius < 10  # microns; the cells are 15 apart
    found = fit.diagnostics
    assert found["mirrored"] == mirror
    assert found["scale"] == pytest.approx(1 / scale, rel=0.06)
    assert abs(found["rotation"]) == pytest.approx(abs(rotation), abs=5)
    assert found["converged"]
    assert found["overlap"] > 0.9
    assert found["margin"] > 0.2
    assert found["evidence"] > 10


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("xenium_mouse_brain/ctx_hp", 0.004),
        ("slideseq_ovary/1h", 0.006),
        ("seqfish_embryo/embryo1_z2", 0.015),
        ("merfish_hypothalamus/animal1_bregma_-0.09", 0.025),
    ],
)
def test_real_sections(section, name, limit):
    case = problem(*halves(section(name)))
    assert case.error(case.register().aligned) < limit


def test_a_rigid_motion_comes_out_nearly_rigid_and_a_bend_does_not():
    rigid, soft = (generated(warp=warp) for warp in (0, 0.08))
    stiff, bending = rigid.register(), soft.register()
    assert rigid.error(stiff.aligned) * rigid.radius < 3  # microns; the cells are 15 apart
    assert replace(rigid, truth=rigid.register(model="rigid").aligned).error(stiff.aligned) < 0.004
    assert np.abs(stiff.transform.area_ratio(rigid.source) - 1).max() < 0.03
    assert stiff.diagnostics["stiffness"] > 30 * bending.diagnostics["stiffness"]


def test_smoothness_follows_the_warp(tissue):
    found = []
    for waves in (1.2, 5):
        scaled = tissue.truth / radius(tissue.truth)
        source = tissue.truth + 0.03 * radius(tissue.truth) * np.sin(waves * scaled[:, ::-1] + 1)
        found.append(replace(tissue, source=source).register().diagnostics["smoothness"])
    assert found[0] > 1.3 * found[1]


def cropped(whole):
    """Each slice lacks three tenths of the tissue, at opposite ends; and where the two cuts are."""
    low, high = np.quantile(whole.target[:, 0], [0.3, 0.7])
    return part(whole, whole.truth[:, 0] < high, whole.target[:, 0] > low), low, high


def test_tissue_that_the_other_slice_lacks_stays_where_its_neighbours_put_it(brain):
    case, low, high = cropped(brain)
    fit = case.register()
    errors = np.linalg.norm(fit.aligned - case.truth, axis=1) / brain.radius
    alone, far = case.truth[:, 0] < low, 0.15 * brain.radius
    assert errors[~alone].mean() < 0.005
    assert errors[alone].mean() < 0.08
    on_source, on_target = overlap(fit.aligned, case.target)
    assert on_source[~alone].mean() > 0.95
    assert on_source[case.truth[:, 0] < low - far].max() < 0.5
    assert on_target[case.target[:, 0] > high + far].max() < 0.5


def test_a_cut_edge_is_neither_squeezed_in_nor_stretched_over():
    """The layers cross the cuts, so the features hardly resist a slide along them."""
    slips, ratios = [], []
    for seed in range(4):
        whole = generated(6000, warp=0, rng=seed)
        case, low, _ = cropped(whole)
        fit, alone = case.register(), case.truth[:, 0] < low
        slips.append((fit.aligned - case.truth)[alone, 0].mean() / whole.radius)
        ratios.append(fit.transform.area_ratio(case.source[alone]).mean())
    assert abs(np.mean(slips)) < 0.025
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("small", ["source", "target"])
def test_a_piece_a_tenth_of_the_others_size(brain, small):
    centre = np.quantile(brain.target, [0.45, 0.6], axis=0).diagonal()
    distances = [np.linalg.norm(points - centre, axis=1) for points in (brain.truth, brain.target)]
    on_source, on_target = (each < np.quantile(distances[1], 0.1) for each in distances)
    case = part(brain, on_source) if small == "source" else part(brain, target=on_target)
    aligned = case.register().aligned
    aligned = aligned if small == "source" else aligned[on_source]
    assert np.linalg.norm(aligned - brain.truth[on_source], axis=1).mean() < 0.01 * brain.radius


def as_spots(points, pitch, *tables):
    spots = pd.factorize(pd.MultiIndex.from_arrays(np.floor(points / pitch).T))[0]
    return [pd.DataFrame(table).groupby(spots).mean().to_numpy() for table in (points, *tables)]


def test_cells_onto_spots_and_spots_onto_cells(brain):
    pitch = brain.radius / 15
    target, target_features = as_spots(brain.target, pitch, brain.target_features)
    source, source_features, truth = as_spots(brain.source, pitch, brain.source_features, brain.truth)
    for case in (
        replace(brain, target=target, target_features=target_features),
        replace(brain, source=source, source_features=source_features, truth=truth),
    ):
        assert case.error(case.register().aligned) < 0.008


@pytest.mark.parametrize("only_one", [False, True])
def test_a_slide_with_several_pieces(brain, only_one):
    centre = brain.target.mean(0)
    truth, target = (points + np.sign(points - centre) * brain.radius for points in (brain.truth, brain.target))
    case = replace(brain, source=turned(bent(truth, 0.02, np.random.default_rng(0)), 200), target=target, truth=truth)
    case = part(case, (truth > centre).all(1)) if only_one else case
    assert case.error(case.register().aligned) < 0.003


@pytest.mark.parametrize("degrees", [0, 90, 120, 150])
def test_axes_in_different_units(degrees, section):
    # The rows of a hexagonal array are √3 times as far apart as its columns.
    case = problem(*halves(section("mosta_midbrain/E16_E2S6")), warp=0)
    case = replace(case, source=turned(case.source, degrees) * [3**0.5, 1])
    assert case.error(case.register(model="affine").aligned) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_no_fold_even_where_the_truth_has_one(seed):
    case = generated(1500, warp=0.4, rng=seed)
    transform = case.register(quiet=True).transform  # so strong a bend is rightly doubted
    around = np.random.default_rng(0).normal(case.source.mean(0), radius(case.source), (20_000, 2))
    signs = np.sign(np.linalg.det(transform.jacobian(np.vstack([case.source, around]))))
    assert len(set(signs)) == 1


def test_a_field_is_weakened_only_if_it_folds():
    points = np.random.default_rng(0).normal(size=(5000, 2))
    gentle, folding = (
        Stage(np.eye(2), np.zeros(2), GaussianField(np.eye(2), np.array([[size, 0], [0, 0]]), 1.0)) for size in (0.5, 4)
    )
    assert np.linalg.det(folding.with_jacobian(points)[1]).min() < 0
    assert np.linalg.det(unfolded(folding).with_jacobian(points)[1]).min() > 0
    np.testing.assert_array_equal(unfolded(gentle)(points), gentle(points))


def test_far_away_the_map_is_its_matrix(tissue):
    transform = tissue.register().transform
    far = tissue.source[:50] + 100 * tissue.radius
    np.testing.assert_allclose(
        transform(far), det.Transform.from_matrix(transform.matrix)(far), atol=1e-3 * tissue.radius
    )


@pytest.mark.parametrize(
    ("make", "limit"), [(domains.time_warp, 0.02), (domains.colour_image, 0.008), (domains.surface, 0.015)]
)
def test_other_domains(make, limit):
    case = make()
    assert case.error(case.register().aligned) < limit


def test_shape_alone_is_enough_where_it_has_no_symmetry(section):
    target = section("seqfish_embryo/embryo3_z2").obsm["spatial"]
    source = turned(bent(target, 0.04, np.random.default_rng(0)), 200) * 3
    assert np.linalg.norm(det.register(source, target).aligned - target, axis=1).mean() < 0.01 * radius(target)


def test_large_slices_are_pooled_and_every_cell_is_moved():
    case = generated(80_000, n_genes=40, n_counts=30)
    aligned = case.register().aligned
    few = part(case, slice(8000), slice(8000))
    assert case.error(aligned) < 0.6 * few.error(few.register().aligned)  # no cell is thrown away
    assert KDTree(aligned).query(aligned[:1000], [2])[0].min() > 0
