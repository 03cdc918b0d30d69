"""The runner of many tasks. tests/tl/test_align_stack_files.py has it on a cluster."""

import weakref
from functools import partial

import numpy as np
import pytest

from det._jobs import Runner, Task


class Loader:
    """Loads arrays, and notes the most that were ever alive."""

    def __init__(self):
        self.loaded, self.alive, self.most = [], [], 0

    def __call__(self, k):
        array = np.full(3, k)
        self.loaded.append(k)
        self.alive.append(weakref.ref(array))
        self.most = max(self.most, sum(each() is not None for each in self.alive))
        return array


def chain(loader, count):
    """The sum of each two neighbours, and a quick look at each."""
    inputs = [Task("read", partial(loader, k)) for k in range(count)]
    tasks = []
    for k in range(count - 1):
        tasks.append(Task("pair", lambda a, b: {"sum": int(a[0] + b[0])}, (inputs[k], inputs[k + 1]), key=f"pair{k}"))
        tasks.append(Task("look", len, (inputs[k + 1],), is_quick=True))
    return tasks


@pytest.mark.parametrize("window", [1, 3])
def test_each_input_is_loaded_once_and_few_are_held_with_or_without_a_cache(window, tmp_path):
    for first_loaded in (0, 1):  # the second run finds its pairs in the cache, and only looks
        loader, steps = Loader(), []
        results = Runner(tmp_path, None, 1).run(chain(loader, 12), partial(steps.append, None), window=window)
        assert results[::2] == [{"sum": 2 * k + 1} for k in range(11)]
        assert results[1::2] == [3] * 11
        assert loader.loaded == list(range(first_loaded, 12))
        assert loader.most <= window + 1
        assert len(steps) == 11
