import os
from pathlib import Path

import anndata as ad
import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data that lies beside the checkout."""
    folder = Path(os.environ.get("DET_SHARED", Path(__file__).resolve().parents[2] / "shared"))
    if not (folder / "data").is_dir():
        reason = f"no real data in {folder}; set DET_SHARED"
        pytest.fail(reason) if os.environ.get("DET_REQUIRE_SHARED") else pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def section(shared):
    """Read a real section anew: `section("starmap_mpfc/BZ5")`."""
    return lambda name: ad.read_h5ad(shared / "data" / "sections" / f"{name}.h5ad")


@pytest.fixture
def series(shared, section):
    """Reads all the real sections of one folder, in order."""
    return lambda name: [
        section(f"{name}/{path.stem}") for path in sorted((shared / "data/sections" / name).glob("*.h5ad"))
    ]
