import subprocess
import sys

import anndata as ad
import numpy as np
import pytest
from slices import aligned, pair

import det
from det._adata.images import Library
from det.core.runtime import limits, memory

JOB = "system.slice/slurmstepd.scope/job_7"


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (f"0::/{JOB}/step_0/task_0", {f"{JOB}/memory.max": 5000, f"{JOB}/step_0/task_0/memory.max": "max"}),
        (f"0::/{JOB}", {f"{JOB}/memory.max": 9000, "memory.max": 5000}),
        ("5:cpu,cpuacct:/\n4:memory:/slurm/job_7/step_0", {"memory/slurm/job_7/memory.limit_in_bytes": 5000}),
        ("4:memory:/docker/not_mounted", {"memory/memory.limit_in_bytes": 5000}),
    ],
    ids=["slurm", "container", "slurm on version 1", "docker on version 1"],
)
def test_the_least_limit_of_the_control_groups_holds(tmp_path, monkeypatch, own, files):
    for name, text in {"own": own, "another_job/memory.max": 1000, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.memory_limit() == 5000


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_under_a_cap_what_is_in_use_counts():
    script = """
import mmap, resource
from det.core.runtime.memory import require_memory
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
held = mmap.mmap(-1, 5 * 10**9, prot=0, flags=mmap.MAP_PRIVATE)
resource.setrlimit(resource.RLIMIT_AS, (int(open("/proc/self/statm").read().split()[0]) * mmap.PAGESIZE + 10**8,) * 2)
require_memory(10**7, "A little", "")
require_memory(2 * 10**8, "More", "Use less.")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ValueError: More would need 0.2 GB" in done.stderr


@pytest.mark.parametrize(("counted", "options"), [("cells", {}), ("genes", {}), ("columns", {"use_rep": "wide"})])
def test_a_slice_past_a_limit_is_refused(monkeypatch, counted, options):
    source, target = pair()
    source.obsm["wide"] = target.obsm["wide"] = np.ones((400, 31))
    monkeypatch.setitem(limits.LIMITS, counted, (30, "Use fewer."))
    with pytest.raises(ValueError, match=f"adata_src.* {counted}, and the limit is 30. Use fewer"):
        aligned(source, target, **options)


def test_cells_that_the_memory_cannot_hold_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "_limits", lambda: [(10**5, 0)])
    with pytest.raises(ValueError, match="Aligning 800 cells would need"):
        aligned(*pair())


def test_a_section_for_each_cell_is_refused():
    adata = ad.AnnData(np.ones((10_001, 1)), obsm={"spatial": np.zeros((10_001, 2))})
    adata.obs["section"] = adata.obs_names
    with pytest.raises(ValueError, match="10,001 sections, and the limit is 10,000"):
        det.tl.align_stack(adata, library_key="section")


def test_an_image_past_the_limit_is_refused():
    image = np.broadcast_to(np.uint8(0), (2_000_000, 1_000_000))
    with pytest.raises(ValueError, match="pixels, and the limit"):
        Library("slide", {"images": {"hires": image}}).pictures()
