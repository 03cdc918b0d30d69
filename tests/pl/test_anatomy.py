import numpy as np
import pytest
from scipy.spatial import KDTree

from det.pl._anatomy import FeatureCloud, anatomy_colors, local_agreement

WAVES = np.random.default_rng(0).normal(0, 4, (2, 12))


def slide(seed, n_cells=4000, mixed=False):
    """A square of noisy waves. `mixed` gives features of its own, which are other sums of the same waves."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (n_cells, 2))
    features = np.sin(points @ WAVES + np.arange(12)) + rng.normal(0, 0.7, (n_cells, 12))
    return FeatureCloud(points, features @ rng.normal(size=(12, 15)) if mixed else features)


def color_gap(first, second, colors):
    nearest = KDTree(first.points).query(second.points)[1]
    return np.abs(colors[0][nearest] - colors[1]).mean()


@pytest.mark.parametrize("separate", [False, True])
def test_agreement_is_high_if_right_and_at_chance_if_wrong(separate):
    target, source = slide(1, 8000), slide(2, 8000, mixed=separate)
    assert local_agreement(source, target, separate=separate).mean() > 0.85
    noise = FeatureCloud(source.points, np.random.default_rng(3).permutation(source.features))
    for wrong in (FeatureCloud(source.points[:, ::-1], source.features), noise):
        assert abs(local_agreement(wrong, target, separate=separate).mean()) < 0.35


def test_agreement_falls_where_tissue_is_misplaced_and_is_missing_outside_the_overlap():
    target, source = slide(1), slide(2)
    x, y = source.points.T
    radius = np.hypot(x - 0.2, y)
    points = np.where(radius[:, None] < 0.4, (0.4, 0) - source.points, source.points)
    points[:5] = np.nan
    kept = target.points[:, 0] > -0.5
    agreement = local_agreement(
        FeatureCloud(points, source.features), FeatureCloud(target.points[kept], target.features[kept])
    )
    assert np.nanmean(agreement[(radius > 0.2) & (radius < 0.33)]) < 0.4
    assert np.nanmean(agreement[radius > 0.55]) > 0.85
    assert np.isnan(agreement[x < -0.65]).all() and np.isnan(agreement[:5]).all()


@pytest.mark.parametrize("separate", [False, True])
def test_one_place_has_one_colour_despite_a_batch_effect_and_a_partial_overlap(separate):
    target, source = slide(1), slide(2, mixed=separate)
    kept = source.points[:, 0] > -0.3
    source = FeatureCloud(source.points[kept], 3 * source.features[kept] + 5)
    colors = anatomy_colors([target, source], separate=separate)
    assert color_gap(target, source, colors) < 0.07 and colors[0].std(axis=0).min() > 0.12


def test_colours_do_not_fade_along_a_stack():
    slides = [slide(seed, 1000) for seed in range(30)]
    colors = anatomy_colors(slides)
    assert color_gap(slides[0], slides[-1], [colors[0], colors[-1]]) < 1.2 * color_gap(*slides[:2], colors)
    assert colors[-1].std() == pytest.approx(colors[0].std(), rel=0.15)


@pytest.mark.parametrize("separate", [False, True])
def test_slides_with_nothing_to_compare_have_colours_and_no_agreement(separate):
    target = slide(1)
    apart, blank = FeatureCloud(target.points + 10, target.features), FeatureCloud(target.points, np.ones((4000, 12)))
    for source in (apart, blank, slide(2, 3)):
        assert np.isnan(local_agreement(source, target, separate=separate)).all()
        assert all(((each >= 0) & (each <= 1)).all() for each in anatomy_colors([target, source], separate=separate))
