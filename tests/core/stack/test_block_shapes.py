"""How far a section's tissue reaches, from its cells."""

import numpy as np
import pytest

from det.core.stack.block.shapes import Rim


def scattered(count):
    return np.random.default_rng(0).uniform(-1, 1, (count, 2))


def in_a_disc(points):
    return points[np.hypot(*points.T) < 1]


@pytest.mark.parametrize(
    "points",
    [scattered(400), scattered(50_000), np.indices((21, 21)).reshape(2, -1).T / 9.7 - 1.03],
    ids=["few cells", "many cells", "an array"],
)
def test_the_reach_is_that_of_the_tissue_however_it_is_sampled(points):
    assert Rim.from_points(in_a_disc(points)).reach.mean() == pytest.approx(1, abs=0.015)


def test_stray_cells_do_not_widen_the_rim():
    tissue, angles = in_a_disc(scattered(5000)), np.linspace(0, 2 * np.pi, 20, endpoint=False)
    strays = np.geomspace(1.12, 3, 20)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    assert Rim.from_points(np.vstack([tissue, strays])).reach.max() < 1.03


def test_cells_that_share_their_place_count_once():
    tissue = in_a_disc(scattered(400))
    np.testing.assert_allclose(Rim.from_points(tissue.repeat(6, axis=0)).reach, Rim.from_points(tissue).reach)
