import numpy as np
import pytest

from det import Transform
from det.core.cohort.pooling import equal_groups
from det.core.cohort.template import Template
from det.core.geometry.points import Points


@pytest.mark.parametrize("on_a_lattice", [False, True])
def test_groups_are_equal_in_number_and_compact_at_any_density(on_a_lattice):
    points = np.random.default_rng(0).normal(size=(10_007, 2)) * [5, 1]
    points = np.round(points, 1) if on_a_lattice else points
    groups = equal_groups(points, 1500)
    sizes = np.bincount(groups)
    assert 1200 < len(sizes) <= 1500 and np.ptp(sizes) <= 1
    centres = np.column_stack([np.bincount(groups, column) / sizes for column in points.T])
    assert np.median(np.linalg.norm(points - centres[groups], axis=1)) < 0.1


def test_a_sample_is_left_out_and_batch_effects_leave_no_edge():
    rng, samples = np.random.default_rng(0), []
    for start, batch in ((0, 5.0), (0.5, -3.0), (1, 0.0)):
        points = rng.random((15_000, 2)) + [start, 0]
        samples.append(Points(points, np.float32(points[:, :1] * [1, 0] + batch)))
    samples[0].features[:, 1] += rng.choice([-1, 1], 15_000)
    in_place = dict.fromkeys(range(3), Transform.from_matrix(np.eye(3)))
    others = Template.from_samples(samples, in_place, dict.fromkeys(range(3), 1.0), batch_effect=True).without(0)
    assert others.coordinates[:, 0].min() > 0.499
    np.testing.assert_allclose(others.features, others.coordinates[:, :1] * [1, 0] + 5, atol=0.06)
