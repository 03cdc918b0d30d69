import numpy as np
import pytest
from warps import impose, similarity

import det


@pytest.mark.parametrize(("converged", "title"), [(True, "Converged"), (False, "Stopped at max_iter")])
def test_levels_follow_each_other_in_the_order_of_their_numbers(pair, converged, title):
    src, tgt = pair
    histories = {str(level): np.array([2.0, 1.0]) / (level + 1) for level in range(11)}
    impose(similarity(), src, sigma_history=dict(sorted(histories.items())), converged=converged)
    ax = det.pl.convergence(src, tgt)
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], list(histories.values()))
    np.testing.assert_array_equal(np.concatenate([line.get_xdata() for line in ax.lines]), np.arange(1, 23))
    assert ax.get_title() == title


def test_a_slice_without_iterations_is_explained(pair):
    with pytest.raises(ValueError, match="No iterations"):
        det.pl.convergence(pair[0])
