"""Tissue that is measured finely along rows or planes, which lie far apart."""

import anndata as ad
import numpy as np
import pytest
from splits import halves, misses, radius, turned
from stacks import as_array

import det

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::det.AlignmentWarning")]


def test_a_line_scan_is_one_piece_and_lies_on_its_cells(section):
    scanned, cells = halves(section("xenium_mouse_brain/ctx_hp"))
    scanned.obsm["truth"] = scanned.obsm["spatial"]
    scan = as_array(scanned, np.array([25, 200]))
    scan.obsm["spatial"] = turned(scan.obsm["spatial"], 130)
    det.tl.align(scan, cells)
    det.pp.split_pieces(scan)
    assert scan.obs["piece"].nunique() == 1
    assert misses(scan, scan.obsm["spatial_aligned"]).mean() < 0.015
    assert cells.obs["spatial_aligned_overlap"].mean() > 0.95


@pytest.mark.parametrize("moving", ["scan", "cells"])
def test_the_uncertainty_holds_the_error_on_a_line_scan_and_between_its_rows(moving, section):
    scanned, cells = halves(section("xenium_mouse_brain/ctx_hp")[::2])
    for each in (scanned, cells):
        each.obsm["truth"] = each.obsm["spatial"].copy()
    scan = as_array(scanned, np.array([25, 200]))
    source, target = (scan, cells) if moving == "scan" else (cells, scan)
    source.obsm["spatial"] = turned(source.obsm["spatial"], 130)
    det.tl.align(source, target)
    det.tl.uncertainty(source, target)
    errors = np.linalg.norm(source.obsm["spatial_aligned"] - source.obsm["truth"], axis=1)
    radii = source.obs["spatial_aligned_uncertainty"]
    assert (errors < radii).mean() > 0.85
    assert radii.max() < 100  # half the distance between the rows


def test_volumes_of_serial_sections_are_matched_across_their_planes(series):
    sections = series("hypothalamus_serial")
    for depth, each in enumerate(sections):
        points = each.obsm["spatial"]
        each.obsm["spatial"] = np.c_[points - points.mean(0), np.full(each.n_obs, 50 * depth)]
    source, target = halves(ad.concat(sections, index_unique="-"))
    source.obsm["truth"] = truth = source.obsm["spatial"]
    bend = 0.04 * radius(truth) * np.sin(2 * np.roll(truth, 1, axis=1) / radius(truth))
    source.obsm["spatial"] = truth + bend
    det.tl.align(source, target)
    assert misses(source, source.obsm["spatial_aligned"]).mean() < 0.02
