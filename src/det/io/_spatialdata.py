"""SpatialData stores."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from det.core.runtime.parallel import n_threads

from ._anndata import zarr_writes_ended


def read_spatialdata(path: Path) -> Any:
    """Open a store. Its images and points stay on disk."""
    import spatialdata

    try:
        return spatialdata.read_zarr(path)
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as SpatialData ({error}). Write the store again.") from error


def write_spatialdata(sdata: Any, path: Path) -> None:
    """Write a store, with the strings that its tables came with."""
    import anndata
    import dask

    with (
        anndata.settings.override(allow_write_nullable_strings=True),
        zarr_writes_ended(),
        # After an error, Dask does not wait for the threads of its own pool.
        ThreadPoolExecutor(n_threads()) as pool,
        dask.config.set(pool=pool),
    ):
        sdata.write(path)
