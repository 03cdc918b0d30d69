import anndata as ad
import numpy as np
import pytest
from splits import bent, halves, patterned, turned

import det

pytestmark = pytest.mark.slow

COLUMN = "spatial_aligned_uncertainty"


def errors(source):
    return np.linalg.norm(source.obsm["spatial_aligned"][:, :2] - source.obsm["spatial_true"], axis=1)


def assert_calibrated(pairs, **options):
    radii, misses = [], []
    for source, target in pairs:
        det.tl.align(source, target, **options)
        det.tl.uncertainty(source, target)
        radii.append(source.obs[COLUMN].to_numpy())
        misses.append(errors(source))
    radii, misses = np.concatenate(radii), np.concatenate(misses)
    assert 0.8 < (misses < radii).mean() < 0.97
    assert np.median(radii) < 3 * np.median(misses)


def test_the_radius_covers_nine_cells_in_ten():
    assert_calibrated(det.datasets.synthetic(3000, rng=seed, scale=3) for seed in range(3))


def test_on_a_real_section(section):
    def pair(seed):
        source, target = halves(section("seqfish_embryo/embryo1_z2"), seed)
        source.obsm["spatial_true"] = source.obsm["spatial"]
        source.obsm["spatial"] = turned(bent(source.obsm["spatial"], 0.06, np.random.default_rng(seed)), 100)
        return source, target

    assert_calibrated(map(pair, range(4)))


def test_what_a_rigid_model_leaves_unfitted_counts():
    source, target = det.datasets.synthetic(3000, warp=0.12)
    det.tl.align(source, target, model="rigid")
    det.tl.uncertainty(source, target)
    assert (errors(source) < source.obs[COLUMN]).mean() > 0.8
    assert np.corrcoef(errors(source), source.obs[COLUMN])[0, 1] > 0.8


def test_it_grows_outside_the_overlap_and_works_from_files(tmp_path):
    source, target = det.datasets.synthetic(4000)
    target = target[target.obsm["spatial"][:, 0] > np.quantile(target.obsm["spatial"][:, 0], 0.35)].copy()
    source.obsm["spatial"] = np.column_stack([source.obsm["spatial"], np.full(4000, 7.0)])
    source.obsm["spatial"][0] = np.nan
    with pytest.warns(det.AlignmentWarning):
        det.tl.align(source, target)
    source.write_h5ad(tmp_path / "source.h5ad")
    stored = ad.read_h5ad(tmp_path / "source.h5ad")
    radii = det.tl.uncertainty(stored, target, copy=True).obs[COLUMN]
    inside = stored.obs["spatial_aligned_overlap"] > 0.5
    assert COLUMN not in stored.obs
    assert np.flatnonzero(radii.isna()).tolist() == [0]
    assert radii[~inside].median() > 2 * radii[inside].median()


def test_an_undecided_pose_reaches_to_the_other():
    case = patterned(lambda x, y: [np.sin(3 * x), np.cos(3 * y), np.sin(2 * x + 1) * np.cos(2 * y), x])
    source, target = (
        ad.AnnData(obsm={"spatial": points, "X_joint": values}, shape=(len(points), 0))
        for points, values in (case.arrays[::2], case.arrays[1::2])
    )
    with pytest.warns(det.AlignmentWarning, match="undecided"):
        det.tl.align(source, target, use_rep="X_joint")
    det.tl.uncertainty(source, target)
    for truth in (case.truth, case.truth * [1, -1]):
        assert (np.linalg.norm(source.obsm["spatial_aligned"] - truth, axis=1) < source.obs[COLUMN]).mean() > 0.8


def test_slices_that_were_not_aligned_are_refused():
    with pytest.raises(KeyError, match="det.tl.align"):
        det.tl.uncertainty(*det.datasets.synthetic(300))
