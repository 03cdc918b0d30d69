import numpy as np
import pytest
from scipy.spatial.distance import cdist

from det.core.pairing import pair_up


def tissue(n, seed):
    """Cells in a square, with noisy features that vary smoothly across it."""
    rng = np.random.default_rng(seed)
    points, waves = rng.random((n, 2)), np.random.default_rng(9).normal(0, 8, (2, 20))
    return points, (np.sin(points @ waves + np.arange(20)) + rng.normal(size=(n, 20))).astype(np.float32)


@pytest.mark.parametrize("error", [0, 0.03, 0.08])
def test_the_error_of_an_alignment_is_read_from_expression(error):
    (giver, given), (receiver, received) = tissue(4000, 0), tissue(4000, 1)
    moved = receiver + error
    inside = ((moved > 0) & (moved < 1)).all(1)
    pairing = pair_up(giver, moved[inside], given, received[inside])
    # One shift spoils more agreement than Gaussian errors of the same size, some of which are small.
    assert error - pairing.spacing < pairing.error < 1.5 * error + pairing.spacing
    assert np.array_equal(pairing.left_out, pairing.rehearsed)


@pytest.mark.parametrize("n", [45, 1001])
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_the_search_by_expression_is_exact_and_leaves_cells_out(n, metric):
    points, features = tissue(n, 0)
    pairing = pair_up(points, points, features, features)
    found = pairing.likeness(4, n, cosine=metric == "cosine")(pairing.giver_features, np.arange(n))
    wanted = np.argsort(cdist(pairing.giver_features, pairing.giver_features, metric), axis=1)[:, 1:5]
    assert np.array_equal(np.sort(found), np.sort(wanted))
