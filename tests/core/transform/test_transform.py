import copy
import pickle
import tracemalloc
from dataclasses import FrozenInstanceError, replace

import anndata as ad
import numpy as np
import pytest
from domains import arms, patch

import det
from det.core.runtime.parallel import threads
from det.core.transform.fields import GaussianField, NodeField
from det.core.transform.stage import Stage

LEVEL = det.Level(feature_weight=3, max_iter=40)
KINDS = {
    "linear": (2, [replace(LEVEL, linear="affine", nonrigid=False)]),
    "gaussian": (2, [LEVEL]),
    "exact rank": (2, [replace(LEVEL, rank=None, smoothness=0.6)]),
    "nodes": (2, [replace(LEVEL, geodesic_weight=0.7)]),
    "two fields": (2, [LEVEL, replace(LEVEL, geodesic_weight=1, spread=0.3, stiffness=100)]),
    "1-D": (1, [LEVEL]),
    "1-D nodes": (1, [replace(LEVEL, geodesic_weight=1)]),
    "3-D": (3, [LEVEL]),
    "3-D nodes": (3, [replace(LEVEL, geodesic_weight=1)]),
}
RADIUS = 1000
TURN = det.Transform.from_matrix([[0, -2, 10], [2, 0, -5], [0, 0, 1]])


def fitted(kind):
    """A transform in units far from the origin, and points of its tissue that it has not seen."""
    n_dims, levels = KINDS[kind]
    problem = patch(sizes=(1500 if n_dims == 3 else 500, 500), n_dims=n_dims, n_features=8)  # a graph without holes
    source, target = RADIUS * problem.source + 1e6, RADIUS * problem.target - 3e4
    transform = det.register(source, target, *problem.arrays[2:], levels=levels).transform
    return transform, RADIUS * patch(seed=1, sizes=(1000, 1), n_dims=n_dims).source + 1e6


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    return fitted(request.param)


@pytest.fixture(scope="module")
def plane():
    return fitted("two fields")


def pushed(kind, push):
    """The two sides of x = 0 pushed towards each other; from 0.3 on, past each other."""
    field = GaussianField(np.array([[-0.3, 0], [0.3, 0]]), push * np.array([[1.0, 0], [-1, 0]]), 0.3)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 60)] * 2), axis=-1).reshape(-1, 2)
    if kind == "nodes":
        values, slopes = field.with_gradient(grid)
        field = NodeField(grid, values, 0.3, slopes)
    return det.Transform((Stage(np.eye(2), np.zeros(2), field),), grid)


def test_inverse(case):
    transform, points = case
    np.testing.assert_allclose(transform.inverse(transform(points)), points, rtol=0, atol=1e-6 * RADIUS)


def test_inverse_around_the_tissue(case):
    transform, points = case
    around = 4 * (points - 1e6) + 1e6
    np.testing.assert_allclose(transform.inverse(transform(around)), around, rtol=0, atol=1e-6 * RADIUS)


@pytest.mark.parametrize("spread", [1, 3], ids=["on the tissue", "around it"])
def test_jacobian_against_differences(case, spread):
    transform, points = case
    points, step = spread * (points[:200] - 1e6) + 1e6, 1e-3
    columns = [
        (transform(points + step * e) - transform(points - step * e)) / (2 * step) for e in np.eye(points.shape[1])
    ]
    jacobian = transform.jacobian(points)
    np.testing.assert_allclose(jacobian, np.stack(columns, axis=2), rtol=0, atol=1e-4)
    np.testing.assert_allclose(transform.area_ratio(points), np.abs(np.linalg.det(jacobian)))


def test_far_away_it_is_linear(case):
    transform, points = case
    linear = det.Transform.from_matrix(np.eye(transform.n_dims + 1))
    for stage in transform.stages:
        linear = linear.then(det.Transform((replace(stage, field=None),), linear.support))
    for distance in (30 * RADIUS, 1e9 * RADIUS):
        far = points[:5] + distance
        np.testing.assert_allclose(transform(far), linear(far), rtol=1e-12)
        np.testing.assert_allclose(transform.jacobian(far), linear.jacobian(far), atol=1e-12)
        np.testing.assert_allclose(transform.inverse(linear(far)), far, rtol=1e-12)


def test_matrix_is_the_least_squares_map_over_the_tissue(case):
    transform, _ = case
    design = np.column_stack([transform.support - 1e6, np.ones(len(transform.support))])
    closest = design @ np.linalg.lstsq(design, transform(transform.support))[0]
    np.testing.assert_allclose(det.Transform.from_matrix(transform.matrix)(transform.support), closest, atol=1e-5)


def test_node_field_has_no_jumps():
    transform = arms().register(replace(LEVEL, geodesic_weight=1, spread=0.3), prealigned=True).transform
    path = np.linspace([-0.5, -1.5], [2.6, 1], 20_000)  # through both arms, the gap and the outside
    jacobians = transform.jacobian(path)
    predicted = (jacobians[1:] + jacobians[:-1]) / 2 @ (path[1] - path[0])
    np.testing.assert_allclose(np.diff(transform(path), axis=0), predicted, atol=5e-5)


@pytest.mark.parametrize("kind", ["gaussian", "nodes"])
def test_fold_gives_nan_and_a_warning_only_where_there_are_several_sources(kind):
    transform = pushed(kind, 0.5)
    points = np.column_stack([np.linspace(-0.9, 0.9, 1001), np.zeros(1001)])
    moved = transform(points)
    depth = moved[points[:, 0] < 0, 0].max()  # how far each side reaches into the other
    with pytest.warns(det.AlignmentWarning, match="folds.*NaN.*stiffness"):
        back = transform.inverse(moved)
    covered, clear = np.abs(moved[:, 0]) < 0.95 * depth, np.abs(moved[:, 0]) > 1.05 * depth
    assert covered.sum() > 100
    assert np.isnan(back[covered]).all()
    np.testing.assert_allclose(back[clear], points[clear], atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["gaussian", "nodes"])
def test_squeeze_short_of_a_fold_is_inverted(kind):
    transform = pushed(kind, 0.235)
    points = np.random.default_rng(0).uniform(-0.9, 0.9, (3000, 2))
    assert transform.area_ratio(points).min() < 0.1
    np.testing.assert_allclose(transform.inverse(transform(points)), points, atol=1e-6)
    assert np.isnan(pushed(kind, 0.5).inverse([0, 0], quiet=True)).all()


def test_closed_tear_is_inverted_on_the_tissue():
    problem = arms(joined=False, closing=True)
    fit = problem.register(replace(LEVEL, geodesic_weight=1, spread=0.3), prealigned=True)
    gap = np.linspace([1, -0.3], [1, 0.3], 500)
    assert np.linalg.det(fit.transform.jacobian(gap)).min() < 0
    np.testing.assert_allclose(fit.transform.inverse(fit.aligned), problem.source, atol=1e-6)


def test_then_applies_in_order(plane):
    transform, points = plane
    before = TURN.inverse(points)
    np.testing.assert_allclose(transform.then(TURN)(points), TURN(transform(points)))
    chain = TURN.then(transform)
    np.testing.assert_allclose(chain(before), transform(points))
    np.testing.assert_allclose(chain.inverse(transform(points)), before, atol=1e-6 * RADIUS)
    np.testing.assert_allclose(chain.jacobian(before), transform.jacobian(points) @ TURN.matrix[:2, :2], atol=1e-7)
    np.testing.assert_allclose(chain.matrix, transform.matrix @ TURN.matrix, rtol=1e-6)
    assert len(TURN.then(TURN).stages) == 1


def test_then_refuses_what_cannot_follow():
    with pytest.raises(TypeError, match="from_matrix"):
        TURN.then(np.eye(3))
    with pytest.raises(ValueError, match="padded"):
        TURN.then(TURN.padded(3))


def test_flat_map_is_applied_and_composed_but_not_inverted(plane):
    flat = det.Transform.from_matrix(np.diag([1, 0, 1]))
    np.testing.assert_allclose(flat.then(plane[0])([1e6, 5]), plane[0]([1e6, 0]))
    with pytest.raises(ValueError, match="no inverse"):
        flat.inverse([1, 0])


def test_padded_carries_further_columns(plane):
    transform, points = plane
    padded, tall = transform.padded(3), np.column_stack([points, np.arange(len(points))])
    np.testing.assert_allclose(padded(tall), np.column_stack([transform(points), tall[:, 2]]))
    np.testing.assert_allclose(padded.inverse(padded(tall)), tall, atol=1e-6 * RADIUS)
    np.testing.assert_array_equal(padded.jacobian(tall)[:, 2], np.tile([0, 0, 1], (len(tall), 1)))
    np.testing.assert_allclose(padded.matrix[np.ix_([0, 1, 3], [0, 1, 3])], transform.matrix, rtol=1e-6)
    np.testing.assert_allclose(padded.matrix[2], [0, 0, 1, 0], atol=1e-9)
    with pytest.raises(ValueError, match="cannot act on 1"):
        transform.padded(1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["__call__", "inverse", "jacobian", "area_ratio"])
def test_shapes_and_missing_rows(plane, method):
    transform, points = plane
    function, points = getattr(transform, method), (transform(points) if method == "inverse" else points)[:6].copy()
    whole = function(points)
    np.testing.assert_allclose(function(points[0].tolist()), whole[0])
    np.testing.assert_array_equal(function(points.reshape(2, 3, 2)), whole.reshape(2, 3, *whole.shape[1:]))
    assert function(points[:0]).shape == whole[:0].shape
    points[1, 0], points[2, 1], whole[1:3] = np.nan, np.inf, np.nan
    points.flags.writeable = False
    np.testing.assert_allclose(function(points), whole)
    assert np.isnan(function(points[1:3])).all()
    with pytest.raises(ValueError, match=r"2-D, but the points have shape \(4, 3\)"):
        function(np.zeros((4, 3)))
    with pytest.raises(TypeError, match="real numbers"):
        function([[1j, 2]])


@pytest.mark.parametrize("matrix", [np.eye(3)[:2], np.ones((3, 3)), np.full((3, 3), np.nan), [1.0]])
def test_from_matrix_refuses_what_is_not_homogeneous(matrix):
    with pytest.raises(ValueError, match="no homogeneous matrix"):
        det.Transform.from_matrix(matrix)


def test_repr(plane):
    assert repr(TURN) == "Transform(2-D, rotation 90.0°, scale 2, linear)"
    assert repr(det.Transform.from_matrix(np.diag([-1, 1, 1])).then(plane[0])).endswith("mirrored, non-rigid)")


@pytest.mark.parametrize("duplicate", [lambda same: same, copy.deepcopy, lambda t: pickle.loads(pickle.dumps(t))])
def test_it_and_its_copies_are_immutable(plane, duplicate):
    transform, points = duplicate(plane[0]), plane[1]
    with pytest.raises(FrozenInstanceError):
        transform.stages = ()
    stage = transform.stages[-1]
    for array in (transform.matrix, transform.support, stage.linear, stage.field.weights, stage.field.slopes):
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0
    transform.to_dict()["stages"]["1"]["weights"][:] = 0
    np.testing.assert_array_equal(transform(points), plane[0](points))


def test_pickle_leaves_caches_behind(plane):
    transform, points = plane
    transform.inverse(transform(points))
    assert len(pickle.dumps(transform)) < 1.1 * len(pickle.dumps(transform.to_dict()))


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
@pytest.mark.filterwarnings("ignore::UserWarning")  # anndata's notices about zarr's format
def test_stored_form_gives_the_same_bits(plane, tmp_path, suffix):
    transform, points = plane
    path = tmp_path / f"stored.{suffix}"
    getattr(ad.AnnData(uns={"bent": transform.to_dict(), "linear": TURN.to_dict()}), f"write_{suffix}")(path)
    stored = getattr(ad, f"read_{suffix}")(path).uns
    np.testing.assert_array_equal(det.Transform.from_dict(stored["bent"])(points), transform(points))
    np.testing.assert_array_equal(det.Transform.from_dict(stored["linear"]).matrix, TURN.matrix)


def paths(stored):
    for key, value in stored.items():
        yield (key,)
        if isinstance(value, dict):
            yield from ((key, *rest) for rest in paths(value))


@pytest.mark.parametrize("damage", ["missing", None, "text", np.nan, -1, np.ones((3, 7))], ids=repr)
def test_damage_to_any_stored_value_is_named(plane, damage):
    for *parents, key in paths(plane[0].to_dict()):
        stored = entry = plane[0].to_dict()
        for parent in parents:
            entry = entry[parent]
        entry[key] = damage
        if isinstance(damage, str) and damage == "missing":
            del entry[key]
        with pytest.raises(ValueError, match="stored transform is damaged.*align the slices again"):
            det.Transform.from_dict(stored)


def test_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="version 3, newer.*Upgrade"):
        det.Transform.from_dict({"format_version": 3, "unknown": 1})


def test_format_1_is_still_read():
    stage = {"kind": "gaussian", "linear": 2 * np.eye(2), "offset": [1, 0], "width": 2.0}
    stage |= {"centres": [[0, 0]], "weights": [[0, 1]]}
    transform = det.Transform.from_dict({"format_version": 1, "n_stages": 1, "stages": {"0": stage}, "support": []})
    np.testing.assert_allclose(transform([2, 0]), [5, 2 * np.exp(-0.5)])


@pytest.mark.parametrize(("kind", "count"), [("gaussian", 2_000_000), ("nodes", 100_000)])
def test_memory_does_not_grow_with_the_points(kind, count, tmp_path):
    transform = pushed(kind, 0.1)
    points = np.lib.format.open_memmap(tmp_path / "points.npy", "w+", np.float32, (count, 2))
    points[:] = np.random.default_rng(0).uniform(-1, 1, (count, 2))
    last, peaks = np.array(points[-100:]), []
    transform.inverse(last)
    with threads(1):
        for rows in (points[:10_000], points):
            tracemalloc.start()
            assert transform(rows, out=rows) is rows
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < peaks[0] + 2**18
    np.testing.assert_allclose(transform.inverse(points[-100:]), last, atol=1e-6)


@pytest.mark.parametrize("out", [np.zeros((3, 2)), np.zeros((4, 2), int), [[0.0, 0.0]] * 4])
def test_unfit_out_is_refused(out):
    with pytest.raises(ValueError, match=r"out cannot hold.*\(4, 2\)"):
        TURN(np.zeros((4, 2)), out=out)
