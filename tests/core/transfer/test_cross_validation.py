import numpy as np
import pytest
from scipy.spatial.distance import cdist

from det.core.transfer.cross_validation import CentredScores, CrossValidation
from det.core.transfer.expression_search import ExpressionSearch


def tissue(n, seed):
    """Cells in a square, with noisy features that vary smoothly across it."""
    rng = np.random.default_rng(seed)
    points, waves = rng.random((n, 2)), np.random.default_rng(9).normal(0, 8, (2, 20))
    return points, (np.sin(points @ waves + np.arange(20)) + rng.normal(size=(n, 20))).astype(np.float32)


def pair_up(reference, query, *features):
    return CrossValidation.from_cells(
        reference, query, *(CentredScores.from_table(own, np.ones(len(own), bool)) for own in features)
    )


@pytest.mark.parametrize("error", [0, 0.03, 0.08])
def test_the_error_of_an_alignment_is_read_from_expression(error):
    (reference, given), (query, received) = tissue(4000, 0), tissue(4000, 1)
    moved = query + error
    inside = ((moved > 0) & (moved < 1)).all(1)
    pair = pair_up(reference, moved[inside], given, received[inside])
    # One shift spoils more agreement than Gaussian errors of the same size, some of which are small.
    assert error - pair.spacing < pair.error < 1.5 * error + pair.spacing
    assert pair.twin_share == 0


@pytest.mark.parametrize("n", [45, 1001])
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_the_search_by_expression_is_exact_and_leaves_cells_out(n, metric):
    points, features = tissue(n, 0)
    search = ExpressionSearch(features, np.arange(n), 4, cosine=metric == "cosine", n_queries=n)
    wanted = np.argsort(cdist(features, features, metric), axis=1)[:, 1:5]
    assert np.array_equal(np.sort(search(features, np.arange(n))), np.sort(wanted))


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_the_search_for_many_cells_finds_nearly_as_similar_ones(metric):
    features = tissue(3000, 0)[1]
    search = ExpressionSearch(features, np.arange(3000), 10, cosine=metric == "cosine", n_queries=10**7)
    found = search(features[:500], np.arange(500))
    ranks = np.take_along_axis(cdist(features[:500], features, metric).argsort(1).argsort(1), found, 1)
    assert ranks.min() == 1 and np.median(ranks) < 10 and ranks.max() > 10
