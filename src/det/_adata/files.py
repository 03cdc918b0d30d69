"""Slices in `.h5ad` files and `.zarr` stores."""

from pathlib import Path

import anndata as ad


def read_slice(path: Path) -> ad.AnnData:
    """Read a file or a store into memory."""
    try:
        return ad.read_zarr(path) if path.is_dir() else ad.read_h5ad(path)
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as AnnData ({error}). Pass an .h5ad file or a .zarr store.") from error


def write_slice(adata: ad.AnnData, path: Path) -> None:
    """Write in the format that the name says. Pair it with `atomic_path`."""
    if path.suffix == ".zarr":
        adata.write_zarr(path)
    else:
        adata.write_h5ad(path)
