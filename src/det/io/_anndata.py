"""Slices in `.h5ad` files and `.zarr` stores."""

import asyncio
import io
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import anndata as ad
import h5py

from ._atomic import signals_held
from ._paths import is_zarr

# anndata's settings belong to the process, and a Dask worker writes from several threads.
_SETTINGS = threading.Lock()


def read_slice(path: Path) -> ad.AnnData:
    """Read a file or a store into memory."""
    try:
        with signals_held():
            return ad.read_zarr(path) if path.is_dir() else ad.read_h5ad(path)
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise _unreadable(path, error) from error


def read_without_expression(path: Path) -> ad.AnnData:
    """Only `obs`, `obsm` and `uns["det"]`. Of a SpatialData store, those of the table that det has moved."""
    try:
        with signals_held(), _opened(path) as root:
            if "tables" in root:
                moved = [table for _, table in root["tables"].groups() if "det" in table["uns"]]
                if len(moved) != 1:
                    raise ValueError(f"it has {len(moved)} aligned tables; pass the one as {path / 'tables' / 'NAME'}")
                root = moved[0]
            parts = {name: ad.io.read_elem(root[name]) for name in ("obs", "obsm")}
            return ad.AnnData(**parts, uns={"det": ad.io.read_elem(root["uns/det"])} if "uns/det" in root else {})
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise _unreadable(path, error) from error


def _opened(path: Path) -> AbstractContextManager[Any]:
    import zarr

    return nullcontext(zarr.open_group(path, mode="r")) if path.is_dir() else h5py.File(path, "r")


def _unreadable(path: Path, error: Exception) -> ValueError:
    return ValueError(f"{path} cannot be read as AnnData ({error}). Pass an .h5ad file or a .zarr store.")


def write_slice(adata: ad.AnnData, path: Path) -> None:
    """Write in the format that the name says. Pair it with `atomic_path`."""
    with _SETTINGS, ad.settings.override(allow_write_nullable_strings=True), signals_held():
        if is_zarr(path):
            with zarr_writes_ended():
                adata.write_zarr(path)
            return
        adata.strings_to_categoricals()
        with _QuietFile(path) as file, h5py.File(file, "w") as root:
            ad.io.write_elem(root, "/", adata)
            if adata.raw is None and "raw" in root:
                del root["raw"]  # a backed reader takes an empty entry for a damaged one


@contextmanager
def zarr_writes_ended() -> Iterator[None]:
    """Let an error out of the block only once zarr has stopped writing.

    zarr raises the error of one chunk while it goes on with the others, which would bring a deleted store back.
    """

    async def ended() -> None:
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(others)

    try:
        yield
    except BaseException:
        from zarr.core.sync import sync

        sync(ended())
        raise


class _QuietFile(io.FileIO):
    """A file that raises the error of a write only on leaving its block.

    HDF5 cannot close a file after a failed write, as on a full disk, and then crashes the interpreter. It also crashes
    if it reads back other bytes than it wrote, so what found no room is kept in memory.
    """

    failure: OSError | None = None

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        if rest:
            self.unwritten.append((self.tell(), bytes(rest)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start = self.tell()
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, data in self.unwritten:
            low = max(start, offset)
            high = min(start + len(view), offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.failure is not None:
            raise self.failure
