from pathlib import Path

import anndata as ad
import numpy as np
import pytest

import det

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_the_verdict_is_the_warning_and_survives_a_file(suffix, tmp_path):
    source, target = det.datasets.synthetic(n_cells=400, n_genes=20)
    source.obsm["spatial"] = np.random.default_rng(0).permutation(source.obsm["spatial"])
    with pytest.warns(det.AlignmentWarning) as caught:
        det.tl.align(source, target)
    verdict = det.get.verdict(source)
    assert verdict.codes == ("chance",)
    assert verdict.doubts[0].message == str(caught[0].message)
    assert verdict.confidence < 0.5
    getattr(source, f"write_{suffix}")(tmp_path / f"source.{suffix}")
    assert det.get.verdict(getattr(ad, f"read_{suffix}")(tmp_path / f"source.{suffix}")) == verdict


def test_a_file_of_the_first_release_has_its_doubts_and_no_confidence():
    source = ad.read_h5ad(ROOT / "tests" / "data" / "format_1.h5ad")
    message = "Two poses score alike, as in symmetric or layered tissue: the mirroring is undecided."
    source.uns["det"]["spatial_aligned"]["diagnostics"]["warnings"] = message
    verdict = det.get.verdict(source)
    assert verdict.doubts == (det.Doubt("undecided", message),)
    assert np.isnan(verdict.confidence)
