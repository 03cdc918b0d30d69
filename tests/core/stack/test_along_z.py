import numpy as np

from det.core.stack.along_z import SeriesModel

Z = np.arange(40.0)
NOISE = np.random.default_rng(0).normal(size=(10, 40, 2))
NOISE -= NOISE.mean(1, keepdims=True)
SMOOTH = 20 * np.sin(Z / 8)[None, :, None]
MODEL = SeriesModel.from_depths(Z, np.ones(40))


def size(series):
    return np.sqrt((series**2).mean())


def test_what_each_section_has_alone_is_distortion():
    assert size(MODEL.distortion(NOISE + 7) - NOISE) < 0.1


def test_what_is_smooth_along_z_is_kept():
    assert size(MODEL.distortion(NOISE + SMOOTH) - NOISE) < 0.5  # the smooth part is 14


def test_an_exact_section_has_no_distortion():
    np.testing.assert_allclose(MODEL.distortion(NOISE + SMOOTH, exact=9)[:, 9], 0, atol=1e-9)


def test_change_across_a_wide_gap_is_real():
    z = np.r_[Z[:20], Z[20:] + 30]
    series = NOISE + 0.8 * z[None, :, None]
    knowing = SeriesModel.from_depths(z, np.ones(40)).distortion(series)
    assert size(knowing - NOISE) < 0.7 * size(MODEL.distortion(series) - NOISE)
