"""The model of size and spacing, on noisy series whose truth is known."""

import numpy as np
import pytest
from stacks import ellipsoid

from det.core.stack.growth import SizeSeries, fit_growth


def fitted(sizes, units=1.0, sampling=1.0, *, seed=0):
    """Of sections of cells, which each shrank by about 1%, and whose spacing is known to 2%."""
    rng, count = np.random.default_rng(seed), len(sizes)
    scales = np.log(units) + rng.normal(0, 0.01, count)
    measured = np.log(sizes) + scales
    spacings = np.log(sampling) + scales + rng.normal(0, 0.02, count)
    no = np.zeros(count, bool)
    gaps = np.r_[0, np.ones(count - 1)]
    counts = np.full(count, 10_000)
    return fit_growth(SizeSeries(measured - measured[0], spacings - spacings[0], 0.01 * gaps, gaps, counts, no, no))


@pytest.mark.parametrize("sizes", [np.ones(30), ellipsoid(12), ellipsoid(30, 0.95), np.linspace(1, 0.3, 10)])
@pytest.mark.parametrize("seed", range(3))
def test_noise_and_growth_are_no_change_of_units(sizes, seed):
    fit = fitted(sizes, seed=seed)
    assert not fit.units.any()
    assert fit.probabilities.max() < 1 / 3


@pytest.mark.parametrize("factor", [0.001, 0.8, 1.2, 3])
@pytest.mark.parametrize("join", [2, 5, 8])
def test_other_units_are_found_on_a_taper_and_leave_it(factor, join):
    fit = fitted(ellipsoid(12), np.where(np.arange(12) > join, factor, 1))
    assert np.flatnonzero(fit.units).tolist() == [join]
    assert fit.units[join] == pytest.approx(np.log(factor), abs=0.05)
    assert fit.probabilities[join] > 0.9


def test_a_step_in_the_size_alone_is_real_and_one_in_the_spacing_alone_is_sampling():
    step = np.repeat([1, 0.6], 5)
    lost, sparser = fitted(step), fitted(np.ones(10), sampling=step)
    assert not lost.units.any() and not sparser.units.any()
    assert lost.jumps[4] == pytest.approx(np.log(0.6), abs=0.05)
    assert sparser.samplings[4] == pytest.approx(np.log(0.6), abs=0.07)


def test_batches_that_take_turns_share_one_factor():
    is_other = np.arange(12) % 2 == 1
    fit = fitted(ellipsoid(12), np.where(is_other, 1.3, 1), np.where(is_other, 1.7, 1))
    np.testing.assert_allclose(fit.units, fit.units[0] * (-1) ** np.arange(11))
    assert fit.units[0] == pytest.approx(np.log(1.3), abs=0.03)


def test_the_sparse_tips_of_an_organ_are_kept():
    assert not fitted(ellipsoid(12, 0.9), sampling=np.r_[1.5, np.ones(10), 1.8]).units.any()


def test_the_posterior_grows_with_the_step():
    chances = [fitted(np.ones(10), np.repeat([1, factor], 5)).probabilities[4] for factor in (1, 1.08, 1.3)]
    assert chances[0] < 0.05 < chances[1] < chances[2]
    assert chances[2] > 0.9


def test_one_step_is_found_in_a_long_stack():
    fit = fitted(ellipsoid(200), np.repeat([1, 1.2], [40, 160]))
    assert np.flatnonzero(fit.units).tolist() == [39]
