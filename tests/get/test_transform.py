from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from slices import QUICK, aligned, pair

import det

# Written by version 0.1.0. Never write it anew: it stands for the files that users have.
FORMAT_1 = Path(__file__).parents[1] / "data" / "format_1.h5ad"


def test_a_file_of_format_1_opens_and_gives_its_coordinates():
    adata = ad.read_h5ad(FORMAT_1)
    assert adata.uns["det"]["spatial_aligned"]["format_version"] == 1
    warp = det.get.transform(adata)
    assert not warp.is_linear
    np.testing.assert_allclose(warp(adata.obsm["spatial"]), adata.obsm["spatial_aligned"], rtol=1e-7)
    np.testing.assert_allclose(warp.inverse(adata.obsm["spatial_aligned"]), adata.obsm["spatial"], rtol=1e-5)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda record: record.update(format_version=2), "newer version.*Upgrade"),
        (lambda record: record["transform"].update(format_version=99), "newer"),
        (lambda record: record.update(format_version="1; import os"), "damaged"),
        (lambda record: record.pop("format_version"), "damaged"),
        (lambda record: record.pop("transform"), "damaged"),
        (lambda record: record.update(transform=b"cos\nsystem\n"), "damaged"),
        (lambda record: record.update(transform={"format_version": 1}), "damaged"),
        (lambda record: record.update(libraries={"0": 1}), "damaged"),
    ],
)
def test_a_damaged_or_newer_record_gets_a_clear_error(damage, message):
    adata = ad.read_h5ad(FORMAT_1)
    damage(adata.uns["det"]["spatial_aligned"])
    with pytest.raises(ValueError, match=message):
        det.get.transform(adata)


def test_a_missing_record_says_where_to_look():
    source, target = pair()
    with pytest.raises(KeyError, match="Run det.tl.align"):
        det.get.transform(source)
    aligned(source, target, key_added="moved")
    with pytest.raises(KeyError, match=r"registrations under \['moved'\]"):
        det.get.transform(source)
    with pytest.raises(KeyError, match="was the target"):
        det.get.transform(target, key="moved")


def test_sections_of_a_stack_are_found_by_name():
    adata = ad.read_h5ad(FORMAT_1)
    record = adata.uns["det"]["spatial_aligned"]
    with pytest.raises(KeyError, match="one slice"):
        det.get.transform(adata, library="a/b")
    identity = {**record, "transform": det.Transform.from_matrix(np.eye(3)).to_dict()}
    libraries = {"0": {"name": "a/b", **record}, "1": {"name": "7", **identity}}
    adata.uns["det"]["spatial_aligned"] = {"format_version": 1, "libraries": libraries}
    assert [det.get.transform(adata, library=name).is_linear for name in ("a/b", 7)] == [False, True]
    with pytest.raises(ValueError, match="library=.*a/b"):
        det.get.transform(adata)
    with pytest.raises(KeyError, match="no section 'c'"):
        det.get.transform(adata, library="c")


def test_the_map_of_another_slice_is_warned_of_after_a_concat():
    (first, target), second = pair(), pair()[0]
    second.obsm["spatial"] = second.obsm["spatial"] + 40
    aligned(first, target), aligned(second, target)
    both = ad.concat({"a": first, "b": second}, label="slice", index_unique="-", uns_merge="first")
    for part in (both, both[both.obs["slice"] == "b"]):
        with pytest.warns(det.AlignmentWarning, match="stale"):
            det.get.transform(part)


@pytest.mark.parametrize(
    "tool", [lambda source, _: det.get.transform(source), det.metrics.evaluate, det.tl.uncertainty]
)
@pytest.mark.parametrize("replaced", ["spatial", "spatial_aligned"])
def test_replaced_coordinates_are_warned_of_and_not_refused(tool, replaced):
    source, target = pair()
    aligned(source, target)
    source.obsm[replaced] = source.obsm[replaced] + 10
    with pytest.warns(det.AlignmentWarning, match="stale"):
        tool(source, target)


def test_renamed_sections_are_warned_of():
    stack = ad.concat([*pair(), pair()[0]], label="section", index_unique="-")
    det.tl.align_stack(stack, library_key="section", **QUICK)
    stack.obs["section"] = stack.obs["section"].cat.rename_categories(["1", "2", "3"])
    with pytest.warns(det.AlignmentWarning, match="stale"):
        det.get.transform(stack, library="1")
    with pytest.warns(det.AlignmentWarning, match="stale"):
        det.get.transform(stack[stack.obs["section"] == "1"])


@pytest.mark.filterwarnings("error::det.AlignmentWarning")
def test_harmless_changes_leave_the_map_fresh():
    source, target = pair()
    aligned(source, target)
    source = source[::-2].copy()
    source.obsm["spatial"] = np.column_stack([source.obsm["spatial"], np.full(source.n_obs, 7)]).astype(np.float32)
    source.obsm["spatial_aligned"] = source.obsm["spatial_aligned"].round(1)
    source.obsm["spatial_aligned"][:5] = np.nan
    det.get.transform(source)
    del source.obsm["spatial"]
    det.get.transform(source)
