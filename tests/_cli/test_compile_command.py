import json
import os
import subprocess
import sys

import pytest

from det._cli.compile_kernels import kernels

pytestmark = pytest.mark.slow

# In a process of its own, since the other tests have loaded kernels into this one.
AFTER_COMPILING = """
import json, warnings
import numpy as np
from numba.core import event
import det
from det._cli import main
from det._cli.compile_kernels import kernels

def signatures():
    return {name: list(map(str, kernel.signatures)) for name, kernel in kernels().items()}

assert main(["compile"]) == 0
compiled = signatures()
warnings.simplefilter("ignore")
with event.install_recorder("numba:compile") as recorder:
    source, target = det.datasets.synthetic(n_cells=300, n_genes=20, mirror=True)
    source.obsm["spatial"] = np.asfortranarray(source.obsm["spatial"], np.float32)
    target.obsm["spatial"].flags.writeable = False
    det.tl.align(source, target, label_key="label")
    det.tl.uncertainty(source, target)
    det.tl.transfer_features(target, source, [target.var_names[0]], method="position")
    det.get.transform(source).warp_image(np.ones((50, 50)), pixel_size=10)
    det.tl.align(source, target, features="separate", mirror=True, scale=False)
    det.tl.align(source, target, levels="mosta")
    det.tl.align_stack([source, target], key_added="stacked")
    det.tl.align_samples([source, target], key_added="cohort")
    cloud = np.random.default_rng(0).normal(size=(200, 3))
    det.register(cloud, cloud[::-1])
    det.register(cloud, cloud[::-1], cloud, cloud[::-1], levels=[det.Level(nonrigid=True, max_iter=3)])
others = sorted({str(each.data["dispatcher"]) for _, each in recorder.buffer})
print(json.dumps([compiled, signatures(), others]))
"""


@pytest.fixture(scope="module")
def after_compiling():
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    lines = subprocess.check_output([sys.executable, "-c", AFTER_COMPILING], env=environment, text=True).splitlines()
    return lines[0], *json.loads(lines[-1])


def test_every_kernel_is_reached(after_compiling):
    message, compiled, _, _ = after_compiling
    assert len(compiled) > 10 and f"{len(compiled)} kernels" in message
    # One that another kernel calls is compiled into that one, and is not loaded by itself.
    inlined = {name for kernel in kernels().values() for name in kernel.py_func.__code__.co_names}
    missed = [name for name, signatures in compiled.items() if not signatures and name.split(".")[-1] not in inlined]
    assert missed == [], "add calls to _cli/examples.py"


def test_other_calls_and_other_arrays_compile_nothing_more(after_compiling):
    _, compiled, later, others = after_compiling
    assert later == compiled
    assert others == []


@pytest.mark.usefixtures("after_compiling")
def test_a_user_with_a_cache_folder_of_their_own_loads_the_installs_kernels(tmp_path):
    """numba turns to such a folder where it cannot write the install, as in a container."""
    script = """if True:
        import det
        from det._cli.compile_kernels import kernels
        det.tl.align(*det.datasets.synthetic(n_cells=300, n_genes=20))
        counts = [(kernel.stats.cache_hits.total(), kernel.stats.cache_misses.total()) for kernel in kernels().values()]
        print(*map(sum, zip(*counts)))
    """
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    loaded, compiled = map(int, subprocess.check_output([sys.executable, "-c", script], env=environment).split())
    assert loaded > 0 == compiled
