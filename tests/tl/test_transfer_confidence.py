"""The confidence of a label holds where the receiver is not like the reference."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.cluster import KMeans

import det


@pytest.fixture(scope="module")
def brain(section):
    """Two disjoint sets of one section's cells, with their clusters as labels."""
    whole = section("xenium_mouse_brain/ctx_hp")
    whole = whole[whole.obsm["spatial"][:, 0] < np.quantile(whole.obsm["spatial"][:, 0], 0.35)]
    whole = ad.AnnData(sp.csr_matrix(whole.X), var=whole.var, obsm={"spatial_aligned": whole.obsm["spatial"].copy()})
    scores = det.pp.joint_pca(whole, copy=True).obsm["X_joint_pca"]
    whole.obs["label"] = pd.Categorical(KMeans(10, n_init=1, random_state=0).fit_predict(scores))
    half = np.random.default_rng(0).random(whole.n_obs) < 0.5
    return whole[half].copy(), whole[~half].copy()


def transferred(reference, receiver):
    """The confidence of each labelled cell of the receiver, and whether it is right."""
    obs = det.tl.transfer_labels(reference, receiver, "label", copy=True).obs.dropna(subset="label_transferred")
    return obs["label_transferred_confidence"], obs["label_transferred"].astype(str) == obs["label"].astype(str)


@pytest.mark.parametrize(
    ("name", "lacking"),
    [
        ("merfish_hypothalamus/animal7_bregma_-0.09", "Ependymal"),
        ("seqfish_embryo/embryo1_z2", "Cardiomyocytes"),
    ],
)
def test_a_type_that_the_reference_lacks_gets_no_confident_label(name, lacking, section):
    whole = section(name)
    whole.obsm["spatial_aligned"] = whole.obsm["spatial"]
    half = np.random.default_rng(0).random(whole.n_obs) < 0.5
    is_lacking = whole.obs["label"] == lacking
    reference = whole[half & ~is_lacking].copy()
    receiver = det.tl.transfer_labels(reference, whole[~half].copy(), "label", min_overlap=0, copy=True)
    confidence = receiver.obs["label_transferred_confidence"]
    is_new = is_lacking[~half]
    assert is_new.sum() > 50
    assert (confidence[is_new] > 0.7).mean() < 0.1
    assert (confidence[~is_new] > 0.7).mean() > 0.65


def test_the_confidence_holds_at_a_tenth_of_the_counts(brain):
    reference, receiver = brain[0], brain[1].copy()
    receiver.X.data = np.random.default_rng(0).binomial(receiver.X.data.astype(int), 0.1).astype(np.float32)
    confidence, right = transferred(reference, receiver)
    assert 0.7 < right.mean() < 0.9
    assert confidence.mean() == pytest.approx(right.mean(), abs=0.05)


def test_the_confidence_holds_from_cells_to_spots(brain):
    reference, cells = brain
    places, spot_of_cell = np.unique(cells.obsm["spatial_aligned"] // 100, axis=0, return_inverse=True)
    members = sp.csr_matrix((np.ones(cells.n_obs), (spot_of_cell.ravel(), np.arange(cells.n_obs))))
    spots = ad.AnnData(members @ cells.X, var=cells.var, obsm={"spatial_aligned": 100 * places + 50})
    spots.obs["label"] = (members @ np.eye(10)[cells.obs["label"].cat.codes]).argmax(1)
    confidence, right = transferred(reference, spots)
    assert 0.7 < right.mean() < 0.92
    assert confidence.mean() == pytest.approx(right.mean(), abs=0.06)


def test_sparse_cells_are_not_taken_for_spots(brain):
    confidence, right = transferred(brain[0], brain[1][::10].copy())
    assert min(confidence.mean(), right.mean()) > 0.9
