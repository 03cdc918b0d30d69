import anndata as ad
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from slices import aligned, clean, distance, logged, pair

import det

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=8)


@seeded
@given(
    sizes=st.tuples(st.integers(5, 150), st.integers(5, 150)),
    n_genes=st.integers(1, 30),
    n_dims=st.sampled_from([2, 3]),
    form=st.sampled_from([np.asarray, sp.csc_matrix, logged, lambda counts: counts - 2.5]),
    unit=st.sampled_from([1e-3, 1.0, 1e5]),
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::det.AlignmentWarning")  # noise has no true pose
def test_any_valid_problem_gives_finite_output(sizes, n_genes, n_dims, form, unit):
    rng = np.random.default_rng([*sizes, n_genes])
    source, target = (
        ad.AnnData(form(rng.poisson(3, (n, n_genes)).astype(float)), obsm={"spatial": unit * rng.random((n, n_dims))})
        for n in sizes
    )
    det.tl.align(source, target)
    assert np.isfinite(source.obsm["spatial_aligned"]).all()
    assert np.isfinite(source.obs["spatial_aligned_area_ratio"]).all()
    assert all(adata.obs["spatial_aligned_overlap"].between(0, 1).all() for adata in (source, target))


@seeded
@given(
    powers=st.tuples(st.floats(-4, 4), st.floats(-4, 4)), shifts=st.tuples(st.floats(-1e7, 1e7), st.floats(-1e7, 1e7))
)
def test_moving_and_rescaling_the_inputs_moves_the_output_with_the_target(powers, shifts):
    source, target = slices = pair()
    for adata, power, shift in zip(slices, powers, shifts, strict=True):
        adata.obsm["spatial"] = adata.obsm["spatial"] * 10**power + shift
    result = aligned(source, target)
    assert distance((result - shifts[1]) / 10 ** powers[1], clean()) < 1e-3
    assert distance(det.get.transform(source).inverse(result), source.obsm["spatial"]) < 1e-4
