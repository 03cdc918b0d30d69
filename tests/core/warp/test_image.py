import subprocess
import sys
import warnings

import dask.array as da
import numpy as np
import pytest
from warps import bent, folded, similarity

import det
from det.core.warp.lattice import Lattice

# No two pixels are alike, and it is not square: any swap, flip or shift shows.
RAMP = np.arange(1, 36).reshape(5, 7)


def coordinate_image(shape):
    """Channel 0 holds each pixel's x and channel 1 its y."""
    return np.stack(np.indices(shape)[::-1], axis=-1).astype(float)


def test_x_is_the_column_and_y_the_row():
    moved = similarity(shift=(2, 1)).warp_image(RAMP)
    expected = np.zeros_like(RAMP)
    expected[1:, 2:] = RAMP[:-1, :-2]
    np.testing.assert_array_equal(moved, expected)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_whole_indices_are_pixel_centres(order):
    quarter_turn = det.Transform.from_matrix([[0, 1, 0], [-1, 0, 6], [0, 0, 1]])
    np.testing.assert_array_equal(quarter_turn.warp_image(RAMP, (7, 5), order=order), np.rot90(RAMP))


def test_origin_puts_pixel_corners_on_whole_numbers():
    doubled = similarity(scale=2).warp_image(RAMP, (10, 14), origin=0.5)
    np.testing.assert_array_equal(doubled, np.kron(RAMP, np.ones((2, 2), int)))


def test_half_a_pixel_rounds_one_way_everywhere():
    image = np.arange(90_000).reshape(300, 300)
    np.testing.assert_array_equal(similarity(shift=(0.5, 0.5)).warp_image(image), image)


def test_every_pixel_comes_from_where_the_inverse_says():
    transform = bent(radius=300, centre=(400, 300), angle=30)
    options = {"pixel_size": (2, 3), "origin": (10, -5), "output_pixel_size": 2.5, "output_origin": (-40, 20)}
    moved = transform.warp_image(coordinate_image((200, 400)), (260, 330), fill_value=np.nan, **options)
    targets = coordinate_image((260, 330)).reshape(-1, 2)[::7] * 2.5 + (-40, 20)
    expected, found = (transform.inverse(targets) - (10, -5)) / (2, 3), moved.reshape(-1, 2)[::7]
    inside = ((expected > 0) & (expected < (399, 199))).all(axis=1)
    outside = ((expected < -0.6) | (expected > (399.6, 199.6))).any(axis=1)
    assert inside.sum() > 5000 and outside.sum() > 1000
    assert np.abs(found - expected)[inside].max() < 0.02
    assert np.isnan(found[outside]).all()


def test_a_whole_slide_needs_few_evaluations_for_a_twentieth_of_a_pixel():
    transform, asked = bent(radius=40_000, centre=(50_000, 50_000)), []

    def inverse(points):
        asked.append(len(points))
        return transform.inverse(points)

    ticks = np.random.default_rng(0).uniform(0, 99_999, (2, 50))
    found = Lattice.fit(inverse, (100_000, 100_000)).at(ticks).reshape(2, -1).T
    expected = transform.inverse(np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 2))
    assert np.abs(found - expected).max() < 0.05
    assert sum(asked) < 500_000


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int8", ">u2", "int64", "float16", "float32", "complex64"])
@pytest.mark.parametrize("n_channels", [None, 3, 20])
def test_any_dtype_and_any_channels(dtype, n_channels):
    shape = (9, 12) if n_channels is None else (9, 12, n_channels)
    image = np.random.default_rng(0).integers(0, 2 if dtype == "bool" else 100, shape).astype(dtype)
    moved = similarity(shift=(3, 0)).warp_image(image)
    assert moved.dtype == image.dtype
    np.testing.assert_allclose(moved[:, 3:].astype(complex), image[:, :-3], atol=1e-6)
    assert not moved[:, :3].any()


def test_channels_may_come_first_and_have_a_fill_each():
    image = np.random.default_rng(0).random((40, 50, 3))
    transform = bent(radius=20, centre=(25, 20), angle=45)
    last = transform.warp_image(image, fill_value=(1, 2, 3))
    first = transform.warp_image(np.moveaxis(image, -1, 0), channel_axis=0, fill_value=(1, 2, 3))
    np.testing.assert_array_equal(np.moveaxis(first, 0, -1), last)
    np.testing.assert_array_equal(last[0, 0], (1, 2, 3))


@pytest.mark.parametrize(("dtype", "labels"), [("uint8", [3, 90, 250]), ("uint64", [7, 2**60 + 1, 2**64 - 1])])
def test_a_mask_gets_no_new_labels(dtype, labels):
    mask = np.random.default_rng(0).choice(np.array(labels, dtype), (12, 12)).repeat(5, 0).repeat(5, 1)
    moved = bent(radius=30, centre=(30, 30), angle=20).warp_image(mask)
    assert set(np.unique(moved).tolist()) == {0, *labels}


@pytest.mark.parametrize("scale", [(0.5, 0.5), (0.3, 0.3), (0.07, 0.07), (0.2, 1)])
@pytest.mark.parametrize("angle", [0, 90])
def test_shrinking_leaves_the_mean_of_fine_detail_and_keeps_places(scale, angle):
    x, y = np.moveaxis(coordinate_image((300, 300)), -1, 0)
    image = np.dstack([x % 2, x, y, y % 2])
    squeeze = det.Transform.from_matrix(np.diag([*scale, 1]))
    transform = squeeze.then(similarity(angle, shift=(300 * scale[1] * (angle > 0), 0)))
    moved = transform.warp_image(image, (200, 200)).reshape(-1, 4)
    sources = transform.inverse(coordinate_image((200, 200)).reshape(-1, 2))
    inside = ((sources > 40) & (sources < 260)).all(axis=1)
    assert np.abs(moved[inside, 0] - 0.5).max() < 0.05
    np.testing.assert_allclose(moved[inside, 1:3], sources[inside], atol=1e-3)
    assert (np.ptp(moved[inside, 3]) > 0.99) == (scale[1] == 1)  # what does not shrink stays sharp


def test_cubic_overshoot_does_not_wrap_around():
    step = np.repeat(np.array([[0, 255]], np.uint8), 10, axis=1).repeat(4, axis=0)
    row = similarity(shift=(0.4, 0)).warp_image(step, order=3)[1]
    assert row[:9].max() < 20 and row[11:].min() > 235


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("scale", [0.15, 0.3, 1, 2.5])
def test_tiles_threads_and_dask_change_nothing(order, scale):
    image = np.random.default_rng(0).random((90, 130, 3))
    transform = bent(radius=50, centre=(65, 45), angle=70, scale=scale)
    whole = transform.warp_image(image, (110, 100), order=order, n_jobs=1)
    tiled = transform.warp_image(image, (110, 100), order=order, tile_size=32, n_jobs=2)
    lazy = transform.warp_image(da.from_array(image, chunks=(25, 40, 2)), (110, 100), order=order, tile_size=32)
    assert isinstance(lazy, da.Array) and whole.any()
    np.testing.assert_allclose(tiled, whole, atol=1e-6 if order == 3 else 0)
    np.testing.assert_allclose(lazy.compute(), whole, atol=1e-6 if order == 3 else 0)


def test_an_image_larger_than_memory_is_read_only_where_it_shows():
    read = []

    def chunk(block_id=None):
        read.append(block_id)
        return np.full((4000, 4000), 1 + block_id[0] * 100 + block_id[1], np.uint16)

    image = da.map_blocks(chunk, chunks=((4000,) * 100,) * 2, meta=np.empty((0, 0), np.uint16))  # 320 GB
    moved = similarity(shift=(-200_000, -100_000)).warp_image(image, (20_000, 20_000))
    assert not read
    assert (moved[5200:5300, 9300:9400].compute() == 1 + 26 * 100 + 52).all()
    assert read == [(26, 52)]


def test_a_slide_that_shrinks_to_a_few_pixels_is_not_read_at_once():
    read = []

    def chunk(block_id=None):
        read.append(block_id)
        return np.full((1000, 1000), 7, np.uint8)

    image = da.map_blocks(chunk, chunks=((1000,) * 40,) * 2, meta=np.empty((0, 0), np.uint8))
    moved = similarity(scale=1 / 800).warp_image(image, (50, 50), order=1)
    assert moved[25, 25].compute() == 7 and len(read) <= 36


def test_a_volume_has_z_as_its_first_axis():
    volume = np.arange(1, 211).reshape(5, 6, 7)
    matrix = np.eye(4)
    matrix[:3, 3] = 3, 2, 1
    expected = np.zeros_like(volume)
    expected[1:, 2:, 3:] = volume[:-1, :-2, :-3]
    np.testing.assert_array_equal(det.Transform.from_matrix(matrix).warp_image(volume), expected)


def test_a_transform_that_only_carries_z_moves_pictures():
    transform, image = bent(radius=20, centre=(20, 20)), np.random.default_rng(0).random((40, 45, 3))
    np.testing.assert_allclose(transform.padded(3).warp_image(image), transform.warp_image(image), atol=1e-3)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_a_fold_warns_once_and_spares_the_rest(wrap):
    transform = folded(radius=60, centre=(100, 100))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        moved = np.asarray(transform.warp_image(wrap(coordinate_image((200, 200))), tile_size=50, fill_value=np.nan))
    assert ["folds" in str(warning.message) for warning in caught] == [True]
    shown = np.isfinite(moved).all(axis=-1)
    assert 0.5 < shown.mean() < 1
    error = np.linalg.norm(transform(moved[shown]) - coordinate_image((200, 200))[shown], axis=1)
    assert np.quantile(error, 0.99) < 1


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_an_absurd_output_is_refused_with_its_size(wrap):
    with pytest.raises(ValueError, match=r"800,000(\.0)? GB.*output_shape"):
        similarity().warp_image(wrap(RAMP), (10**7, 10**7))


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros(5), {}, "shape"),
        (np.zeros((2, 3, 4, 5)), {}, "one plane at a time"),
        (np.zeros((0, 3)), {}, "empty"),
        (RAMP, {"output_shape": (4, 4, 3)}, "without the channels"),
        (RAMP, {"output_shape": (4.5, 4)}, "positive integers"),
        (RAMP, {"order": 2}, "order=2"),
        (RAMP, {"pixel_size": 0}, "pixel_size=0"),
        (RAMP, {"output_origin": (1, 2, 3)}, "output_origin"),
        (RAMP, {"fill_value": np.nan}, "int64 can hold"),
        (RAMP, {"tile_size": 0}, "tile_size"),
        (np.zeros((4, 4, 3)), {"channel_axis": 3}, "channel_axis"),
    ],
)
def test_bad_input_is_named(image, options, message):
    with pytest.raises(ValueError, match=message):
        similarity().warp_image(image, **options)


def test_a_numpy_image_does_not_import_dask():
    script = "import det, sys, numpy; det.Transform.from_matrix(numpy.eye(3)).warp_image(numpy.eye(4))"
    subprocess.run([sys.executable, "-c", f"{script}; assert 'dask' not in sys.modules"], check=True)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_cap_on_memory_counts():
    script = (
        "import det, numpy, resource; warp = det.Transform.from_matrix(numpy.eye(3));"
        "resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2); warp.warp_image(numpy.eye(4), (25_000, 25_000))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ValueError" in run.stderr and "5.0 GB of memory, and this process has 4.0 GB" in run.stderr
