import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import domains
import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher
from threadpoolctl import LibController, ThreadpoolController, threadpool_info

import det
from det.core.runtime import parallel
from det.core.runtime.parallel import in_background, n_threads, parallel_map, share_out, threads


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


@pytest.mark.parametrize("count", [1, 3])
def test_as_many_threads_work_as_were_asked_for_and_results_keep_their_order(count):
    meeting = threading.Barrier(count, timeout=30)

    def work(item):
        meeting.wait()
        return item, threading.get_ident()

    with threads(count):
        items, workers = zip(*parallel_map(work, range(6)), strict=True)
    assert items == tuple(range(6))
    assert len(set(workers)) == count


def test_blas_has_one_thread_inside_and_its_own_again_after():
    before = blas_threads()
    with threads(2):
        assert set(blas_threads()) == {1}
    assert blas_threads() == before


def test_ctrl_c_stops_the_work_that_waits():
    done = []

    def work(item):
        if item == 3:
            raise KeyboardInterrupt
        time.sleep(0.01)
        done.append(item)

    with threads(2), pytest.raises(KeyboardInterrupt):
        parallel_map(work, range(500))
    assert len(done) < 100


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs affinity masks")
def test_the_default_is_the_cores_that_the_process_may_use():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert n_threads() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.slow
def test_kernels_run_where_no_cache_can_be_written():
    script = """
import numba.core.caching as caching
def refuse(self): raise PermissionError
for locator in caching.CacheImpl._locator_classes: locator.ensure_cache_path = refuse
import numpy as np
from det.core.geometry import tiles
found, box = np.zeros(3, np.intp), np.zeros((2, 1), np.float32)
points = np.array([[0.5], [3]], np.float32)
print(tiles.gather(box, 1.0, points, tiles.nested_boxes(points), found), type(tiles.gather._cache).__name__)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["1", "NullCache"]


@pytest.mark.slow
def test_the_run_that_compiles_gives_the_same_bits_as_those_that_load(tmp_path):
    script = """
import det, stacks
for section in det.tl.align_stack(stacks.small(3), copy=True, progress=False):
    print(section.obsm["spatial_aligned"].tobytes().hex())
"""
    where = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "cwd": Path(domains.__file__).parent}
    compiled, loaded = (subprocess.check_output([sys.executable, "-c", script], **where) for _ in range(2))
    assert compiled == loaded


def test_importing_det_loads_nothing_heavy():
    script = "import sys, det; print(*{'numba', 'scanpy', 'squidpy', 'matplotlib', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


@pytest.mark.parametrize("count", [1, 2])
def test_background_work_gives_its_result_or_its_error(count):
    with threads(count):
        answer, failing = in_background(lambda: parallel_map(abs, [-1, -2])), in_background(lambda: 1 / 0)
        assert answer() == [1, 2]
        with pytest.raises(ZeroDivisionError):
            failing()


def test_background_work_runs_beside_the_caller():
    meeting = threading.Barrier(2, timeout=30)
    with threads(2):
        other = in_background(meeting.wait)
        assert {meeting.wait(), other()} == {0, 1}


def test_a_thread_that_waits_helps_with_the_work_that_it_waits_for():
    started, meeting = threading.Event(), threading.Barrier(2, timeout=30)

    def nested():
        started.set()
        return parallel_map(lambda _: meeting.wait(), range(2))

    with threads(2):
        result = in_background(nested)
        assert started.wait(30)
        assert set(result()) == {0, 1}


@pytest.mark.parametrize("count", [1, 2, 5])
def test_nested_maps_keep_their_order_and_pass_on_their_errors(count):
    def table(divisor):
        return parallel_map(lambda row: parallel_map(lambda column: row * column / divisor, range(7)), range(9))

    with threads(count):
        assert parallel_map(table, [1, 2]) == [(np.outer(range(9), range(7)) / k).tolist() for k in (1, 2)]
        with pytest.raises(ZeroDivisionError):
            parallel_map(table, [1, 0, 2])
        assert parallel_map(abs, [-1, -2]) == [1, 2]


def test_of_several_errors_the_first_items_is_raised():
    failed = threading.Event()

    def work(item):
        if item == 0:
            assert failed.wait(30)
            time.sleep(0.05)
        failed.set()
        raise ValueError(item)

    with threads(2), pytest.raises(ValueError, match="0"):
        parallel_map(work, range(2))


def test_work_that_can_wait_gives_way_between_its_items():
    started, done, meeting = threading.Event(), [], threading.Barrier(2, timeout=30)

    def work(item):
        started.set()
        time.sleep(0.005)
        done.append(item)
        return item

    with threads(2):
        result = in_background(lambda: parallel_map(work, range(200)), priority=1)
        assert started.wait(30)
        assert set(parallel_map(lambda _: meeting.wait(), range(2))) == {0, 1}
        assert len(done) < 200
        assert result() == list(range(200))


def test_the_more_patient_work_gives_way_to_the_less():
    started, done, finished = threading.Event(), [], threading.Event()

    def work(item):
        started.set()
        time.sleep(0.005)
        done.append(item)

    with threads(2):
        in_background(lambda: parallel_map(work, range(400)), priority=2)
        assert started.wait(30)
        in_background(finished.set, priority=1)
        assert finished.wait(30)
        assert len(done) < 400


@pytest.mark.parametrize(("priority", "expected"), [(0, [100] * 2), (1, [13] * 8)])
def test_patient_work_is_shared_out_in_short_calls_that_cover_all(priority, expected):
    allowances = []
    with threads(2):
        in_background(lambda: share_out(lambda _, count: allowances.append(count), 100, 8), priority=priority)()
    assert allowances == expected


def test_ctrl_c_ends_the_nested_work_of_other_threads_and_leaves_no_thread():
    before, started, done = set(threading.enumerate()), threading.Event(), []

    def work(item):
        started.set()
        time.sleep(0.01)
        done.append(item)

    def interrupted():
        with threads(2):
            in_background(lambda: parallel_map(work, range(500)))
            assert started.wait(30)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert len(done) < 100
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(("count", "most", "n_calls"), [(1, 8, 1), (3, 8, 3), (3, 2, 2)])
def test_shared_out_calls_have_one_counter(count, most, n_calls):
    counters = []
    with threads(count):
        share_out(lambda counter, _: counters.append(counter), 100, most)
    assert len(counters) == n_calls
    assert all(counter is counters[0] for counter in counters)
    assert counters[0].tolist() == [0]


def test_each_kernel_is_compiled_once_whatever_the_input():
    for n_dims, dtype, order in [(1, "f8", "C"), (2, "f4", "F"), (3, "f8", "F")]:
        arrays = [np.array(array, dtype, order=order) for array in domains.patch(n_dims=n_dims).arrays]
        for array in arrays:
            array.flags.writeable = False
        for levels, count in [("auto", 4), ("auto", 2), ("merfish", 4)]:
            transform = det.register(*arrays[:count], levels=levels, quiet=True).transform
            transform.jacobian(transform.inverse(arrays[1][:1], quiet=True))
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("det.core")]
    kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
    counts = {kernel.__name__: len(kernel.signatures) for kernel in kernels}
    assert max(counts.values()) == 1, counts


class FakeMKL(LibController):
    """With a limit for each thread, as `MKL_Set_Num_Threads_Local` has."""

    user_api, internal_api, limits = "blas", "mkl", threading.local()

    def get_num_threads(self):
        return getattr(self.limits, "count", 8)

    def set_num_threads(self, count):
        self.limits.count = count

    def get_version(self):
        return "0"


def test_a_limit_that_holds_for_one_thread_is_set_in_every_thread(monkeypatch):
    mkl, controller, meeting = (
        FakeMKL(filepath=threadpool_info()[0]["filepath"]),
        ThreadpoolController(),
        threading.Barrier(3, timeout=30),
    )
    controller.lib_controllers.append(mkl)
    monkeypatch.setattr(parallel, "ThreadpoolController", lambda: controller)
    monkeypatch.setattr(parallel, "_libraries", parallel._libraries.__wrapped__)

    def call():
        with threads(3):
            inside = parallel_map(lambda _: (meeting.wait(), mkl.get_num_threads())[1], range(3))
        return inside, mkl.get_num_threads()

    with threads(1), ThreadPoolExecutor() as second_caller:
        assert second_caller.submit(call).result() == ([1, 1, 1], 8)
    assert mkl.get_num_threads() == 8


@pytest.mark.parametrize(("n_cells", "expected"), [(2000, 4), (100_000, 10), (10**7, 32), (None, 32)])
def test_many_cores_are_used_only_for_much_work(n_cells, expected):
    counters = []
    with threads(128, n_cells=n_cells):
        share_out(lambda counter, _: counters.append(counter), 1000, 1000)
    assert len(counters) == expected


def test_work_goes_on_where_no_thread_can_be_started(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with threads(4):
        assert in_background(lambda: parallel_map(abs, [-1, -2]))() == [1, 2]
