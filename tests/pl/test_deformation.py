import drawn
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.quiver import Quiver
from warps import folded, impose, similarity

import det


def test_the_grid_is_straight_in_the_source_and_bent_here(pair):
    src, _ = pair
    lines = drawn.lines(det.pl.deformation(src, kind="grid"))
    assert len(lines) > 25
    assert max(np.ptp(det.get.transform(src).inverse(line), axis=0).min() for line in lines) < 1e-3
    assert max(np.linalg.svd(line - line.mean(axis=0), compute_uv=False)[1] for line in lines) > 10


def test_the_grid_does_not_cross_a_wide_gap_in_the_tissue(pair):
    src, _ = pair
    x = src.obsm["spatial"][:, 0]
    middle, half_gap = (x.min() + x.max()) / 2, np.ptp(x) / 5
    pieces = src[np.abs(x - middle) > half_gap].copy()
    lines = drawn.lines(det.pl.deformation(pieces, kind="grid"))
    offsets = det.get.transform(src).inverse(np.concatenate(lines))[:, 0] - middle
    assert offsets.min() < -half_gap and offsets.max() > half_gap
    assert np.abs(offsets).min() > half_gap / 2


def test_arrows_show_the_bending_and_not_the_pose(pair):
    src, _ = pair
    transform = det.get.transform(src)

    def arrows():
        ax = det.pl.deformation(src, kind="arrows")
        return [np.c_[item.U, item.V] for item in ax.collections if isinstance(item, Quiver)], drawn.notes(ax)

    (before,), note = arrows()
    longest = np.linalg.norm(before, axis=1).max()
    gain = int(note.split("drawn ")[1].split()[0]) if "drawn" in note else 1
    assert float(note.split()[2]) * gain == pytest.approx(longest, rel=0.01) and longest / gain > 5
    impose(transform.then(similarity(angle=180, shift=(500, 0))), src)
    np.testing.assert_allclose(arrows()[0][0], -before, atol=1e-6)
    impose(similarity(angle=30, scale=2), src)
    assert arrows() == ([], "no bending")


@pytest.mark.parametrize("scale", [1, 5])
def test_growth_is_the_area_ratio_about_its_typical_value(pair, scale):
    src, tgt = pair
    transform = det.get.transform(src).then(similarity(scale=scale))
    impose(transform, src)
    (cells,) = drawn.scatters(det.pl.deformation(src, tgt)[2])
    np.testing.assert_allclose(cells.get_array(), transform.area_ratio(src.obsm["spatial"]))
    assert cells.norm.inverse(0.5) == pytest.approx(scale**2, rel=0.1)


def test_a_fold_is_crossed_and_a_mirror_is_not(pair):
    src, _ = pair
    transform = folded(150, src.obsm["spatial"].mean(axis=0))
    n_folded = (np.linalg.det(transform.jacobian(src.obsm["spatial"])) < 0).sum()
    impose(transform.then(det.Transform.from_matrix(np.diag([-1, 1, 1]))), src)
    ax = det.pl.deformation(src, kind="growth")
    assert 0 < len(drawn.dots(drawn.scatters(ax)[1])) == n_folded < 100
    assert f"{n_folded} cells in a fold" in drawn.notes(ax)


@pytest.mark.parametrize("depth", [0, 200])
def test_one_axes_takes_all_kinds_with_z_and_nan(pair, depth):
    src, _ = pair
    src.obsm["spatial"] = np.c_[src.obsm["spatial"], 5 + depth * np.random.default_rng(0).random(src.n_obs)]
    src.obsm["spatial"][:4] = np.nan
    impose(det.get.transform(src).padded(3), src)
    ax = pyplot.subplots(subplot_kw={"projection": "3d" if depth else None})[1]
    assert det.pl.deformation(src, ax=ax) is ax
    ax.figure.canvas.draw()
    assert len(ax.collections) == 3 and len(drawn.scatters(ax)[0].get_array()) == src.n_obs - 4


def test_an_unknown_kind_is_named(pair):
    with pytest.raises(ValueError, match="'grid', 'arrows', 'growth'"):
        det.pl.deformation(pair[0], kind="mesh")
