import numpy as np
import pytest
from slices import pair

import det
from det.core.runtime.checks import as_generator


@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_any_kind_of_seed_gives_its_own_repeatable_stream(seed):
    first, again, other = (as_generator(seed(k)).spawn(1)[0].random() for k in (1, 1, 2))
    assert first == again != other


def test_align_takes_a_random_state():
    first, again = (det.tl.align(*pair(), rng=np.random.RandomState(0), copy=True)[0] for _ in range(2))
    np.testing.assert_array_equal(first.obsm["spatial_aligned"], again.obsm["spatial_aligned"])


@pytest.mark.parametrize("seed", [-1, 0.5, "one"])
def test_what_is_no_seed_is_named(seed):
    with pytest.raises(ValueError, match="is no seed"):
        as_generator(seed)
