"""What pools samples by place refuses those that were aligned into different frames, however they were joined."""

from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from slices import QUICK, pair

import det

KEY = "spatial_aligned"
pytestmark = pytest.mark.filterwarnings("error::det.AlignmentWarning")
tools = pytest.mark.parametrize("tool", [det.tl.by_place, det.tl.consensus])


def sample(k):
    adata = pair()[k % 2]
    adata.obsm["spatial"] = adata.obsm["spatial"] + 3 * k
    adata.obs["condition"] = "control" if k < 3 else "treated"
    return adata


@cache
def _cohorts(reference):
    found = []
    for numbers in ([1, 2], [3, 4]):
        samples = {f"s{k}": sample(k) for k in [0] * (reference is not None) + numbers}
        adata = ad.concat(samples, label="animal", index_unique="-")
        det.tl.align_samples(adata, library_key="animal", reference=reference, **QUICK)
        found.append(adata[adata.obs["animal"] != "s0"].copy())
    return found


def cohorts(reference=None):
    return [each.copy() for each in _cohorts(reference)]


def of_version_0_2(adata):
    adata.obs = adata.obs.drop(columns=[f"{KEY}_frame", f"{KEY}_checksum"])
    return adata


@tools
@pytest.mark.parametrize("options", [{}, {"uns_merge": "first"}, {"join": "outer"}])
def test_cohorts_that_were_aligned_apart_are_refused_and_those_with_one_reference_are_not(tool, options):
    names = [each.obs[f"{KEY}_frame"].iloc[0] for each in cohorts()]
    with pytest.raises(ValueError, match=f"different frames: {names[0]} .*'s1'.*{names[1]} .*'s3'.*in one call"):
        tool(ad.concat(cohorts(), **options), library_key="animal")
    assert tool(ad.concat(cohorts("s0"), **options), library_key="animal").n_obs


@tools
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_the_refusal_survives_subsets_single_precision_and_files(tool, suffix, tmp_path):
    both = ad.concat(cohorts())[::-3].copy()
    both.obsm[KEY] = both.obsm[KEY].astype(np.float32)
    paths = [tmp_path / f"{name}.{suffix}" for name in ("both", "first", "second")]
    with ad.settings.override(allow_write_nullable_strings=True):
        for adata, path in zip([both, *cohorts()], paths, strict=True):
            getattr(adata, f"write_{suffix}")(path)
    with pytest.raises(ValueError, match="different frames"):
        tool(paths[0], library_key="animal")
    with pytest.raises(ValueError, match="different frames"):
        tool(paths[1:])


def test_one_sample_in_two_frames_is_refused_and_one_cohort_cut_out_is_not():
    both = ad.concat(cohorts())
    both.obs["litter"] = np.where(both.obs["animal"].isin(["s1", "s3"]), "a", "b")
    with pytest.raises(ValueError, match="different frames"):
        det.tl.by_place(both[both.obs["litter"] == "a"], library_key="litter")
    assert det.tl.by_place(both[both.obs["condition"] == "treated"], library_key="animal").n_obs


def test_coordinates_that_were_replaced_or_never_aligned_are_not_refused(caplog):
    first, second = cohorts()
    second.obsm[KEY] = second.obsm[KEY] - 6
    own = sample(5)
    own.obs["animal"] = "s5"
    own.obsm[KEY] = own.obsm["spatial"]
    joined = ad.concat([first, second, own], join="outer", index_unique="+")
    assert len(det.tl.consensus(joined, library_key="animal").uns["det"]["consensus"]["slices"]) == 5
    places = det.tl.by_place(joined, library_key="animal")
    assert places.obs["sample"].nunique() == 5
    assert "of sample 's3', sample 's4' was changed after the alignment" in caplog.text
    assert det.tl.compare(places, groupby="condition").n_vars == first.n_vars


def test_results_without_the_column_are_refused_by_their_records_or_else_warned_of():
    older = [of_version_0_2(each) for each in cohorts()]
    with pytest.raises(ValueError, match="different frames"):
        det.tl.by_place(older)
    with pytest.raises(ValueError, match="different frames"):
        det.tl.by_place([older[0], cohorts()[1]])
    assert det.tl.by_place([older[0], cohorts()[0]]).n_obs
    assert det.tl.by_place(older[0]).n_obs
    for merge in (None, "first"):
        with pytest.warns(det.AlignmentWarning, match="sample 's4' was lost"):
            det.tl.by_place(ad.concat(older, uns_merge=merge), library_key="animal")


def joined_places(parts, sizes):
    return ad.concat([det.tl.by_place(each, size=size) for each, size in zip(parts, sizes, strict=True)])


def test_joined_tables_are_compared_only_if_their_places_are_the_same():
    with pytest.raises(ValueError, match="different frames"):
        det.tl.compare(joined_places(cohorts(), [300, 300]), groupby="condition")
    with pytest.raises(ValueError, match="the sides"):
        det.tl.compare(joined_places(cohorts("s0"), [300, 400]), groupby="condition")
    result = det.tl.compare(joined_places(cohorts("s0"), [300, 300]), groupby="condition")
    together = det.tl.by_place(ad.concat(cohorts("s0")), library_key="animal", size=300)
    pd.testing.assert_series_equal(result.var["q_value"], det.tl.compare(together, groupby="condition").var["q_value"])
    assert result.uns["det"]["compare"]["size"] == 300


def test_regions_are_compared_in_any_frame_but_not_by_their_sizes():
    places = det.tl.by_place(ad.concat(cohorts()), library_key="animal", region_key="cell_type")
    with pytest.warns(det.AlignmentWarning, match="different parts"):
        assert det.tl.compare(places, groupby="condition").n_vars
    with pytest.raises(ValueError, match="different frames"):
        det.tl.compare(places, groupby="condition", values="size")
