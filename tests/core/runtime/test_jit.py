import os
import subprocess
import sys

INNER = "from det.core.runtime.jit import kernel\n@kernel\ndef inner(x):\n    return x * {factor}\n"
OUTER = """
from det.core.runtime.jit import kernel
from .inner import inner
from .steps import STEP
@kernel
def outer(x):
    return inner(x) + STEP
"""


def test_a_kernel_is_compiled_again_only_when_a_file_that_it_takes_from_changes(tmp_path):
    package = tmp_path / "kernels"
    package.mkdir()
    (package / "outer.py").write_text(OUTER)
    where = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, "text": True}
    script = "from kernels.outer import outer; print(outer(1), len(outer.stats.cache_hits))"

    def run(factor, step):
        (package / "inner.py").write_text(INNER.format(factor=factor))
        (package / "steps.py").write_text(f"STEP = {step}\n")
        return subprocess.check_output([sys.executable, "-B", "-c", script], **where).strip()

    assert [run(2, 10), run(2, 10), run(3, 10), run(3, 20)] == ["12 0", "12 1", "13 0", "23 0"]
