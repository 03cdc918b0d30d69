import signal
import subprocess
import sys
import weakref

import anndata as ad
import numpy as np
import pandas as pd
import pytest

from det.io._anndata import read_slice, write_slice


def example():
    adata = ad.AnnData(np.arange(12.0).reshape(4, 3), obsm={"spatial": np.ones((4, 2))}, uns={"a": {"b": 1}})
    adata.obs["barcode"] = pd.array(["A", None, "C", "D"], dtype="string")
    adata.var["symbol"] = pd.array(["x", "y", "z"], dtype="string")
    return adata


@pytest.mark.parametrize(("name", "is_store"), [("a.h5ad", False), ("A.H5AD", False), ("A.ZARR", True)])
@pytest.mark.parametrize("raw", [False, True])
def test_nullable_strings_come_back_in_the_format_that_the_name_says(name, is_store, raw, tmp_path):
    adata, setting = example(), ad.settings.allow_write_nullable_strings
    adata.raw = adata.copy() if raw else None
    write_slice(adata, tmp_path / name)
    assert (tmp_path / name).is_dir() == is_store
    back = read_slice(tmp_path / name)
    assert back.obs["barcode"].astype(object).fillna("none").tolist() == ["A", "none", "C", "D"]
    pd.testing.assert_frame_equal(back.to_df(), adata.to_df())
    assert (back.raw is not None, back.uns["a"]["b"], list(back.var["symbol"])) == (raw, 1, ["x", "y", "z"])
    assert ad.settings.allow_write_nullable_strings == setting


def test_ctrl_c_in_a_weak_references_callback_is_not_lost(tmp_path, monkeypatch):
    write = ad.io.write_elem

    def interrupted(*arguments):
        weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
        write(*arguments)

    monkeypatch.setattr(ad.io, "write_elem", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_slice(example(), tmp_path / "a.h5ad")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)


FULL_DISK = """
import errno, pathlib, resource, sys, time
import anndata as ad, numpy as np
from det.io._anndata import write_slice
from det.io._atomic import atomic_path

adata = ad.AnnData(np.random.default_rng(0).random((2000, 20)), uns={str(k): "text" for k in range(50)})
in_chunks = ad.AnnData(np.random.default_rng(0).random((20_000, 500)))
cases = [(adata, "a.h5ad", room) for room in range(0, 440_000, 20_000)]
for adata, name, room in [*cases, (adata, "a.zarr", 5000), (in_chunks, "b.zarr", 5000)]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    try:
        with atomic_path(pathlib.Path(sys.argv[1], name)) as draft:
            write_slice(adata, draft)
    except OSError as error:
        assert error.errno == errno.EFBIG
time.sleep(1)  # for any thread that still writes
"""


FULL_DISK_SPATIALDATA = """
import errno, pathlib, resource, sys, time
import numpy as np, pytest, spatialdata as sd
from det.io._spatialdata import write_spatialdata
from det.io._atomic import atomic_path

pixels = np.random.default_rng(0).random((1, 3000, 3000))
sdata = sd.SpatialData(images={"image": sd.models.Image2DModel.parse(pixels, dims="cyx", chunks=(1, 1500, 1500))})
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, resource.RLIM_INFINITY))
for _ in range(3):
    with pytest.raises(OSError) as caught, atomic_path(pathlib.Path(sys.argv[1], "a.zarr")) as draft:
        write_spatialdata(sdata, draft)
    assert caught.value.errno == errno.EFBIG
time.sleep(1)
"""


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(FULL_DISK, id="slice"),
        pytest.param(FULL_DISK_SPATIALDATA, id="SpatialData", marks=pytest.mark.slow),
    ],
)
def test_a_disk_that_fills_at_any_point_gives_its_error_and_leaves_nothing(script, tmp_path):
    run = subprocess.run([sys.executable, "-B", "-W", "ignore", "-c", script, tmp_path], capture_output=True, text=True)
    assert (run.returncode, run.stderr, list(tmp_path.iterdir())) == (0, "", [])
