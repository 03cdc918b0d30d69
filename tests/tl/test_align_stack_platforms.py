"""Stacks of arrays that were scanned at other resolutions, and stacks of two platforms."""

import logging

import numpy as np
import pytest
from doubts import raises_doubt
from stacks import area_changes, as_array, deal, disturb, errors, radius, resized, table, without_warning

import det

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore:The pose is un")
@pytest.mark.parametrize("name", ["her2st_A", "st_breast", "stereoseq_fly_sections"])
def test_the_resolution_of_each_scan_does_not_matter(name, series):
    sections = series(name)
    det.tl.align_stack(sections, key_added="truth")
    for own, factor in zip(sections, [1, 1.25, 0.85, 1.1, 0.7, 0.8], strict=False):
        own.obsm["pixels"] = factor * own.obsm["spatial"]
    det.tl.align_stack(sections, spatial_key="pixels")
    assert np.abs(area_changes(sections)).max() < 0.05


@pytest.mark.parametrize(("factor", "is_unclear"), [(1, False), (0.8, True), (1.6, False)])
def test_arrays_between_sections_of_cells_get_their_units(factor, is_unclear, section, caplog):
    sections = disturb(deal(section("xenium_mouse_brain/ctx_hp"), 6))
    for k in (1, 3, 5):
        sections[k] = as_array(sections[k], radius(sections[k].obsm["truth"]) / 8)
        sections[k].obsm["spatial"] *= factor
    with caplog.at_level(logging.WARNING, "det"):
        det.tl.align_stack(sections)
    assert errors(sections).max() < 0.05
    assert ("other units from real growth between '0' and '1'; '1' and '2'" in caplog.text) == is_unclear


@pytest.mark.parametrize("others", [(1, 3, 5), (3, 4, 5)])
@pytest.mark.parametrize("factor", [0.75, 1.54])
def test_sparser_cells_in_other_units_are_converted(others, factor, section):
    sections = disturb(deal(section("xenium_mouse_brain/ctx_hp")[::2], 6))
    for k in others:
        sections[k] = sections[k][::3].copy()
        sections[k].obsm["spatial"] *= factor
    without_warning(sections)
    assert errors(sections).max() < 0.05


def test_a_jump_in_size_that_is_kept_is_named_and_the_mends_work(section, tmp_path):
    sections = disturb(resized(deal(section("xenium_mouse_brain/ctx_hp")[::2], 6), [1, 1, 1, 0.6, 0.6, 0.6]), warp=0.02)
    with raises_doubt("size_jump", "The size jumps between '2' and '3', more"):
        det.tl.align_stack(sections, cache_dir=tmp_path)
    assert table(sections[0], "sections")["doubtful"].tolist() == [k in (2, 3) for k in range(6)]
    without_warning(sections, z_spacing=[0, 1, 2, 12, 13, 14], cache_dir=tmp_path)
    assert np.abs(area_changes(sections)).max() < 0.05
    with raises_doubt("unconfirmed"):  # at a fixed scale, the sections across the jump hardly match
        det.tl.align_stack(sections, scale=False)
    assert "size_jump" not in det.get.verdict(sections[3]).codes
    without_warning(sections, scale=True)
    radii = [radius(own.obsm["spatial_aligned"]) for own in sections]
    assert np.ptp(radii) < 0.05 * np.mean(radii)
