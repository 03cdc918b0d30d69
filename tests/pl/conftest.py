import numpy as np
import pytest
from matplotlib import pyplot
from warps import bent, impose

import det


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def pair():
    """Two slices that hold a known, exact alignment."""
    src, tgt = det.datasets.synthetic(n_cells=(400, 500), n_genes=20)
    truth = src.obsm["spatial_true"]
    transform = bent(np.ptp(truth, axis=0).max() / 2, truth.mean(axis=0), angle=50, shift=(60, 0))
    src.obsm["spatial"] = transform.inverse(truth)
    impose(transform, src, tgt)
    return src, tgt
