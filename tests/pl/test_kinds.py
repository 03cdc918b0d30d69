"""Every plot, after the kinds of alignment that differ from the plain one."""

import drawn
import numpy as np
import pytest
from warps import impose, similarity

import det


@pytest.fixture(scope="module")
def modalities():
    src, tgt = det.datasets.synthetic(n_cells=2500, n_genes=60, n_counts=300)
    src, tgt = src[:, :35].copy(), tgt[:, 35:].copy()
    det.tl.align(src, tgt, features="separate", label_key="layer")
    return src, tgt


@pytest.fixture
def pieces(pair):
    src, tgt = pair
    truth = src.obsm["spatial_true"]
    right = truth[:, 0] > np.median(truth[:, 0])
    away = similarity(angle=15, shift=(40, 20), centre=truth[right].mean(axis=0))
    src.obsm["spatial"] = np.where(right[:, None], away(truth), truth)
    back = det.Transform.from_matrix(np.linalg.inv(away.matrix))
    impose(det.Transform.from_pieces([similarity(), back], src.obsm["spatial"], right), src, tgt)
    det.tl.transfer_labels(tgt, src, "layer")
    return src, tgt


@pytest.mark.parametrize("plot", ["overlay", "labels", "deformation", "matches"])
@pytest.mark.parametrize("kind", ["modalities", "pieces"])
def test_each_plot_draws_the_cells(request, kind, plot):
    src, tgt = request.getfixturevalue(kind)
    ax = np.ravel(getattr(det.pl, plot)(src, tgt))[-1]
    ax.figure.canvas.draw()
    assert src.n_obs in [len(drawn.dots(dots)) for dots in drawn.scatters(ax)]


@pytest.mark.parametrize("kind", ["modalities", "pieces"])
def test_the_report_has_the_anatomy_and_its_agreement(request, kind, tmp_path):
    text = det.pl.report(*request.getfixturevalue(kind), tmp_path / "r.html").read_text(encoding="utf-8")
    assert float(text.partition("<td>local_agreement</td><td>")[2].partition("<")[0]) > 0.6


def test_no_line_of_the_grid_joins_two_pieces(pieces):
    ax = det.pl.deformation(pieces[0], kind="grid")
    steps = np.concatenate([np.linalg.norm(np.diff(line, axis=0), axis=1) for line in drawn.lines(ax)])
    np.testing.assert_allclose(steps, np.median(steps), rtol=1e-6)


def test_moving_a_piece_is_no_bending_and_mirroring_one_is_no_fold(pieces):
    src, _ = pieces
    assert "no bending" in drawn.notes(det.pl.deformation(src, kind="arrows"))
    labels = det.get.transform(src).piece_of(src.obsm["spatial"])
    mirror = det.Transform.from_matrix(np.diag([1.0, -1, 1]))
    impose(det.Transform.from_pieces([similarity(), mirror], src.obsm["spatial"], labels), src)
    assert "fold" not in drawn.notes(det.pl.deformation(src, kind="growth"))
