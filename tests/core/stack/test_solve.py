"""The joint solution, on pairs whose matches are made from a known truth."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from stacks import area_changes, disturb, ellipsoid, errors, radius

from det.core.freedom import Freedom
from det.core.geometry.pose import similarity
from det.core.runtime.parallel import threads
from det.core.stack.graph import bridges, neighbours
from det.core.stack.pairs import PairFit
from det.core.stack.solve import solve_stack
from det.core.stack.summary import Summary

pytestmark = pytest.mark.slow

SCORES = {"evidence": 30.0, "agreement": 0.8, "margin": 0.5, "overlap": 1.0, "rotation": 0.0, "scale": 1.0}
GRID = np.stack(np.meshgrid(np.linspace(-150, 150, 15), np.linspace(-100, 100, 11)), axis=-1).reshape(-1, 2)
PLACES = GRID[((GRID / [150, 100]) ** 2).sum(1) <= 1]


def stack(count, sizes=None, **options):
    """Sections whose rows are the same places of the tissue."""
    sizes = np.ones(count) if sizes is None else sizes
    return disturb([SimpleNamespace(obsm={"spatial": PLACES * size}) for size in sizes], **options)


def pair(sections, edge, **scores):
    source, target = (sections[k].obsm["spatial"] for k in edge)
    return PairFit(source, target[None], SCORES | scores, "")


def pairs(sections):
    return {edge: pair(sections, edge) for edge in neighbours(len(sections))}


def wrong(fit, **scores):
    """The same pair, half a turn off."""
    return replace(fit, matches=fit.matches[:, ::-1], scores=fit.scores | scores)


def solve(sections, fits, model="nonrigid", scale="auto", reference=None, check=None, spacing=None):
    summaries = [Summary.from_points(section.obsm["spatial"]) for section in sections]
    summaries = [replace(summary, spacing=spacing or summary.spacing) for summary in summaries]
    z = np.arange(len(sections), dtype=float)
    with threads():
        solution = solve_stack(summaries, fits, z, Freedom(model, scale, "auto"), reference, check)
    for section, transform in zip(sections, solution.transforms, strict=True):
        section.obsm["spatial_aligned"] = transform(section.obsm["spatial"])
    return solution


def test_exact_pairs_give_back_poses_and_handedness():
    sections = stack(7, warp=0, mirrored=(2, 3, 6))
    solution = solve(sections, pairs(sections))
    assert errors(sections).max() < 1e-6
    assert [k for k, own in enumerate(solution.transforms) if np.linalg.det(own.matrix) < 0] == [2, 3, 6]


def test_distortions_are_undone():
    sections = stack(20)
    solve(sections, pairs(sections), "rigid")
    posed = errors(sections)
    solve(sections, pairs(sections))
    assert errors(sections).mean() < 0.4 * posed.mean()


def test_a_bias_in_every_pair_does_not_shrink_a_long_stack():
    sections = stack(60)
    fits = {}
    for edge, fit in pairs(sections).items():
        centre = fit.matches.mean(1)
        fits[edge] = replace(fit, matches=centre + 0.98 ** (edge[0] - edge[1]) * (fit.matches - centre))
    solve(sections, fits)  # chained, the last section would keep 9% of its area
    assert np.abs(area_changes(sections)).max() < 0.05
    assert errors(sections).max() < 0.03


def test_real_change_of_size_survives_unless_scale_is_true():
    sections = stack(21, ellipsoid(21), warp=0.02)
    solve(sections, pairs(sections))
    assert np.abs(area_changes(sections)).max() < 0.05
    solve(sections, pairs(sections), scale=True)
    radii = [section.obsm["spatial_aligned"].std(0).sum() for section in sections]
    assert np.ptp(radii) < 0.03 * np.mean(radii)


@pytest.mark.parametrize("sizes", [ellipsoid(8), ellipsoid(24, 0.9), np.linspace(1, 0.25, 12)])
def test_a_taper_is_not_taken_for_distortion(sizes):
    sections = stack(len(sizes), sizes, warp=0)
    solve(sections, pairs(sections))
    assert np.abs(area_changes(sections)).max() < 0.01


@pytest.mark.parametrize("model", ["similarity", "affine"])
def test_a_linear_model_keeps_a_taper_unless_the_spacing_follows_or_scale_is_true(model):
    sections = stack(12, ellipsoid(12), warp=0)
    sections[5].obsm["spatial"] *= 1.2
    solve(sections, pairs(sections), model, spacing=20)
    assert np.abs(area_changes(sections)).max() < 0.02
    for options in ({}, {"scale": True, "spacing": 20}):
        solve(sections, pairs(sections), model, **options)
        radii = [radius(section.obsm["spatial_aligned"]) for section in sections]
        np.testing.assert_allclose(radii, radius(sections[0].obsm["spatial"]), rtol=1e-6)


@pytest.mark.parametrize(("count", "factor"), [(2, 1.2), (5, 2.0)])
def test_a_linear_model_converts_a_jump_in_size_whatever_the_spacing(count, factor):
    sections = stack(count, warp=0)
    sections[-1].obsm["spatial"] *= factor
    solve(sections, pairs(sections), "similarity", spacing=20)
    assert errors(sections).max() < 1e-6


def test_a_similarity_keeps_each_sections_shape():
    sections = stack(8, ellipsoid(8))
    for transform in solve(sections, pairs(sections), "similarity", spacing=20).transforms:
        stretches = np.linalg.svd(transform.jacobian(PLACES), compute_uv=False)
        np.testing.assert_allclose(stretches, stretches[0, 0])


def test_the_ends_of_a_long_taper_keep_their_area():
    sections = stack(40, ellipsoid(40, 0.9))
    solve(sections, pairs(sections))
    assert np.abs(area_changes(sections)).max() < 0.05


@pytest.mark.parametrize("factor", [0.78, 1.1, 1.3])
def test_a_section_that_shrank_or_swelled_gets_its_size_back_and_resizes_no_other(factor):
    sections = stack(12, warp=0.02)
    sections[4].obsm["spatial"] *= factor
    solve(sections, pairs(sections))
    assert np.abs(area_changes(sections)).max() < 0.015


@pytest.mark.parametrize("odd", [slice(4, None), slice(2, 7), slice(0, 1), slice(9, None)])
@pytest.mark.parametrize("factor", [0.8, 1.15])
def test_a_step_in_size_is_converted_only_if_the_spacing_takes_it_too(odd, factor):
    sections = stack(10, warp=0)
    for section in sections[odd]:
        section.obsm["spatial"] *= factor
    solve(sections, pairs(sections))
    assert errors(sections).max() < 1e-6
    solve(sections, pairs(sections), spacing=20)
    assert np.abs(area_changes(sections)).max() > 0.02
    solve(sections, pairs(sections), scale=False)
    np.testing.assert_allclose(area_changes(sections), area_changes(sections, "spatial"), atol=0.01)


@pytest.mark.parametrize("factor", [0.8, 1.25])
def test_the_middle_one_of_three_gets_its_size_back_if_its_spacing_differs_too(factor):
    sections = stack(3, warp=0)
    sections[1].obsm["spatial"] *= factor
    solve(sections, pairs(sections))
    assert errors(sections).max() < 1e-6


@pytest.mark.parametrize(("count", "limit"), [(3, 0.1), (4, 0.05), (5, 0.05)])
@pytest.mark.parametrize("reach", [0.6, 0.8])
def test_a_short_stack_keeps_a_rounded_organ(count, limit, reach):
    sections = stack(count, ellipsoid(count, reach), warp=0)
    solve(sections, pairs(sections), spacing=20)
    assert np.abs(area_changes(sections)).max() < limit


def test_a_reference_that_shrank_gives_the_stack_its_size():
    sections = stack(6, warp=0)
    sections[0].obsm["spatial"] *= 0.8
    solve(sections, pairs(sections), reference=0)
    np.testing.assert_allclose(area_changes(sections), 0.8**2 - 1, atol=1e-6)


def test_a_slight_step_is_converted_beside_a_change_of_units():
    sections = stack(9, warp=0)
    for section, factor in zip(sections, np.repeat([1, 1000, 1200], 3), strict=True):
        section.obsm["spatial"] *= factor
    solve(sections, pairs(sections))
    assert errors(sections).max() < 1e-6


@pytest.mark.parametrize("sizes", [ellipsoid(5, 0.6), [1, 1, 1, 1, 1, 0.9, 0.7], np.geomspace(1, 0.5, 6)])
def test_a_taper_is_no_step_even_if_the_spacing_follows(sizes):
    sections = stack(len(sizes), sizes, warp=0)
    solve(sections, pairs(sections))
    assert np.abs(area_changes(sections)).max() < 0.02


def with_noise(fit, size, rng):
    """The same pair, with a smooth error."""
    noise = RBFInterpolator(fit.sites[::12], rng.normal(0, size, fit.sites[::12].shape))(fit.sites)
    return replace(fit, matches=fit.matches + noise)


@pytest.mark.parametrize("poor", [0, 1, 4, 9])
def test_a_poor_section_does_not_keep_the_others_distorted(poor):
    sections, rng = stack(10), np.random.default_rng(0)
    sound = sections[:poor] + sections[poor + 1 :]
    fits = {edge: pair(sections, edge, evidence=80.0) for edge in neighbours(10)}
    solve(sections, fits)
    usual = errors(sound).mean()
    fits |= {edge: with_noise(pair(sections, edge, evidence=20.0), 5, rng) for edge in fits if poor in edge}
    solve(sections, fits)
    assert errors(sound).mean() < 1.2 * usual


def test_one_bent_section_is_straightened_and_bends_no_other():
    sections = stack(9, warp=0)
    sections[4] = stack(9, warp=0.12)[4]
    solve(sections, pairs(sections), "rigid")
    posed = errors(sections)[4]
    solve(sections, pairs(sections))
    assert errors(sections)[4] < 0.1 * posed
    assert np.delete(errors(sections), 4).max() < 0.05 * posed


def test_weak_pairs_that_no_triangle_checks_bend_no_section():
    sections = stack(7, warp=0)
    fits = {edge: pair(sections, edge, evidence=5.0 if edge[0] - edge[1] == 1 else 1.0) for edge in neighbours(7)}
    for edge, growth in {(2, 1): 1.1, (3, 2): 0.9}.items():
        centre = fits[edge].matches.mean(1)
        fits[edge] = replace(fits[edge], matches=centre + growth * (fits[edge].matches - centre))
    solve(sections, fits)
    assert np.abs(area_changes(sections)).max() < 0.02


def test_strong_pairs_undo_distortion_even_without_triangles():
    sections = stack(9)
    fits = {edge: pair(sections, edge, evidence=30.0 if edge[0] - edge[1] == 1 else 1.0) for edge in neighbours(9)}
    solve(sections, fits, "rigid")
    posed = errors(sections).mean()
    solve(sections, fits)
    assert errors(sections).mean() < 0.6 * posed


@pytest.mark.parametrize(
    ("found", "doubts", "named"),
    [
        ({(2, 1): "source", (3, 2): "target"}, "", [2]),
        ({(2, 1): "source", (3, 2): "target"}, "alike", []),
        ({(2, 1): "source", (3, 2): "source"}, "", []),
    ],
)
def test_a_section_is_torn_if_two_sure_pairs_find_a_loose_piece_in_it(found, doubts, named):
    sections = stack(5)
    fits = pairs(sections)
    fits |= {edge: replace(fits[edge], torn=side, doubts=doubts) for edge, side in found.items()}
    assert solve(sections, fits).torn == named


def test_the_noise_of_pairs_is_not_taken_for_distortion():
    sections, rng = stack(12, warp=0), np.random.default_rng(0)
    solve(sections, {edge: with_noise(fit, 8, rng) for edge, fit in pairs(sections).items()})
    bending = [errors([section])[0] for section in sections]
    assert np.mean(bending) < 0.015  # the noise is 0.1


def test_a_section_in_other_units_is_converted():
    sections = stack(6, warp=0)
    sections[3].obsm["spatial"] /= 1000
    solution = solve(sections, pairs(sections))
    assert errors(sections).max() < 1e-4
    assert solution.converted_units == pytest.approx({(3, 2): 1000, (4, 3): 0.001})
    assert solution.unclear_units == []
    for scale in (True, False):  # then the user has decided
        assert solve(sections, pairs(sections), scale=scale).converted_units == {}


def test_the_reference_keeps_its_coordinates_and_lends_its_shape():
    sections = stack(8)
    fixed, distances = sections[5].obsm["spatial"], {}
    for model in ("rigid", "nonrigid"):
        solve(sections, pairs(sections), model, reference=5)
        np.testing.assert_allclose(sections[5].obsm["spatial_aligned"], fixed, atol=1e-9)
        distances[model] = np.linalg.norm([each.obsm["spatial_aligned"] - fixed for each in sections], axis=2).mean()
    assert distances["nonrigid"] < 0.4 * distances["rigid"]


@pytest.mark.parametrize("edge", [(4, 3), (4, 2), (1, 0), (7, 6)])
def test_one_confident_wrong_pair_is_outvoted(edge):
    sections = stack(8, warp=0)
    fits = pairs(sections)
    fits[edge] = wrong(fits[edge], evidence=15.0)
    solution = solve(sections, fits)
    assert errors(sections).max() < 1e-6
    assert set(fits) - set(solution.agreement.chosen) == {edge}
    assert solution.residuals[edge] > 1


def test_a_runner_up_is_taken_if_the_other_pairs_say_so():
    sections = stack(6, warp=0)
    fits = pairs(sections)
    right = fits[3, 2]
    both = np.concatenate([wrong(right).matches, right.matches])
    fits[3, 2] = replace(right, matches=both, scores=SCORES | {"margin": 0.03}, doubts="alike")
    solution = solve(sections, fits)
    assert solution.agreement.chosen[3, 2] == 1
    assert not solution.agreement.undecided
    assert errors(sections).max() < 1e-6


@pytest.mark.parametrize(("evidence", "moved"), [(6.0, [3, 4, 5]), (40.0, [3])])
def test_landmarks_move_their_source_and_the_sections_beyond_it_unless_a_strong_pair_holds_those(evidence, moved):
    sections = stack(6, warp=0)
    fits = pairs(sections)
    fits |= {edge: wrong(pair(sections, edge, evidence=evidence)) for edge in fits if edge[0] >= 3 > edge[1]}
    fits[3, 2] = replace(pair(sections, (3, 2), evidence=np.nan), steered="source")
    agreement = solve(sections, fits).agreement
    assert np.flatnonzero(errors(sections) < 1e-6).tolist() == [0, 1, 2, *moved]
    assert not agreement.undecided


def test_an_even_vote_is_undecided():
    sections = stack(6, warp=0)
    fits = pairs(sections)
    fits[3, 2] = wrong(fits[3, 2], evidence=36.0)
    assert len(solve(sections, fits).agreement.undecided) == 1


@pytest.mark.parametrize(("evidence", "unconfirmed"), [(8.0, [(5, 4)]), (40.0, [])])
def test_a_lone_weak_pair_is_unconfirmed(evidence, unconfirmed):
    sections = stack(6, warp=0)
    fits = pairs(sections) | {
        (5, 4): pair(sections, (5, 4), evidence=evidence),
        (5, 3): wrong(pair(sections, (5, 3)), evidence=1.0),
    }
    assert solve(sections, fits).agreement.unconfirmed == unconfirmed


def test_a_second_opinion_is_asked_of_doubtful_joins_alone_and_leaves_the_doubt():
    sections, asked = stack(6, warp=0), []
    right = pairs(sections)
    fits = right | {(5, 4): wrong(right[5, 4], evidence=3.0), (5, 3): wrong(right[5, 3], evidence=6.0)}

    def check(candidates, sure):
        edge, present = candidates.edge, candidates.poses[0]
        asked.append((edge, len(sure)))
        np.testing.assert_allclose(present, similarity(fits[edge].sites, fits[edge].matches[0]), atol=1e-6)
        return similarity(right[edge].sites, right[edge].matches[0])

    solution = solve(sections, fits, check=check)
    assert asked == [((5, 4), 4)]
    assert errors(sections).max() < 1e-6
    assert solution.agreement.unconfirmed == [(5, 4)]
    assert (5, 3) not in solution.agreement.chosen
    assert solution.residuals[5, 4] < 1e-6


def test_a_second_opinion_can_choose_a_pose_that_was_outvoted():
    sections = stack(6, warp=0)
    fits = pairs(sections)
    fits |= {(5, 4): wrong(fits[5, 4], evidence=8.0), (5, 3): pair(sections, (5, 3), evidence=6.0)}
    agreement = solve(sections, fits, check=lambda candidates, _: candidates.poses[1]).agreement
    assert errors(sections).max() < 1e-6
    assert agreement.unconfirmed == [(5, 3)]
    assert (5, 4) not in agreement.chosen
    assert not agreement.nested


@pytest.mark.parametrize(
    ("mirrored", "evidence", "is_asked"),
    [((5,), 8.0, True), ((5,), 30.0, False), ((2, 5), 8.0, False), ((), 8.0, False)],
)
def test_weak_pairs_that_agree_get_a_second_opinion_on_the_only_mirrored_section(mirrored, evidence, is_asked):
    sections = stack(6, warp=0, mirrored=mirrored)
    fits = pairs(sections) | {edge: pair(sections, edge, evidence=evidence) for edge in [(5, 4), (5, 3)]}
    solution = solve(sections, fits, check=lambda candidates, _: candidates.poses[0] @ np.diag([1, -1, 1]))
    assert (np.linalg.det(solution.transforms[5].matrix) < 0) == (5 in mirrored and not is_asked)
    assert solution.agreement.undecided == [(5, 4)] * is_asked


@pytest.mark.parametrize("lost", [[0], [3], [3, 4], [7]])
def test_sections_that_match_nothing_are_bridged(lost):
    sections, fits = stack(8, warp=0), {}
    edges = neighbours(8)
    while edges:
        for edge in edges:
            fit = pair(sections, edge)
            fits[edge] = wrong(fit, evidence=0.5) if set(edge) & set(lost) else fit
        edges = bridges(8, fits)
    solution = solve(sections, fits)
    assert np.flatnonzero(solution.bridged).tolist() == lost
    assert errors([each for k, each in enumerate(sections) if k not in lost]).max() < 1e-6
