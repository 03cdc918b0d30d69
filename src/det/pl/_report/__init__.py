"""One HTML page by which to judge a result, and to fix it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData

from det._adata.aligned import read_params
from det._adata.results import has_record, read_set_record
from det.core.atlas.volume import Atlas
from det.core.runtime.warnings import AlignmentWarning, notes, takes_notes, warn
from det.io._atomic import atomic_path
from det.pl._slices import open_all

from .atlas import atlas_page
from .page import Page, Request
from .pair import pair_page
from .series import series_page

_KEYS = ("spatial_aligned", "spatial_atlas")
_SUFFIXES = (".html", ".htm")


@takes_notes
def report(
    adata_src: Any,
    adata_tgt: Any = None,
    path: str | os.PathLike[str] | None = None,
    *,
    color: str | Sequence[str] | None = None,
    layer: str | None = None,
    key: str | None = None,
    library_key: str | None = None,
    title: str | None = None,
) -> Path:
    """Write one HTML file by which anyone can judge an alignment in a browser, offline and without Python.

    It has the verdict, both slides before and after, maps of where to trust the result, the scores and the call.
    If the result is wrong, its reader can click landmarks, and save them as a file that `landmarks=` takes.

    Parameters
    ----------
    adata_src
        What was aligned: a slice, or the sections of a stack or the samples of a cohort. Those are one AnnData, a list,
        a dict, or the paths of the files that were written, which are read one at a time.
    adata_tgt
        The target of :func:`det.tl.align`. An image or an atlas may be passed or left out, since the result holds a
        picture of it. A stack and a cohort have no target. Without one, `path` may come second.
    path
        The file to write, by default `report.html`.
    color
        Columns of `obs` or genes that the reader can colour by. By default the alignment's `label_key` and
        `guide_key`, transferred labels, and a few genes that mark the anatomy. No other column is in the file.
    layer
        The layer that holds the genes' values; by default the one that was aligned.
    key
        The `key_added` of the alignment. By default `"spatial_aligned"`, or `"spatial_atlas"` for an atlas.
    library_key
        Accepted as in :func:`det.tl.align_stack`; one AnnData is told apart into its sections with or without it.
    title
        The page's heading, such as the samples' names.

    Returns
    -------
    The path of the file. Nothing is written to the slices.

    Examples
    --------
    >>> import det, tempfile
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.tl.align(src, tgt)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     det.pl.report(src, tgt, f"{folder}/report.html").name
    'report.html'
    """
    if path is None and isinstance(adata_tgt, str | os.PathLike) and Path(adata_tgt).suffix.lower() in _SUFFIXES:
        adata_tgt, path = None, adata_tgt
    destination = _destination("report.html" if path is None else path)
    if isinstance(adata_src, str | os.PathLike):
        adata_src = next(open_all(adata_src))[0]
        if isinstance(adata_tgt, str | os.PathLike) and Path(adata_tgt).suffix in (".h5ad", ".zarr"):
            adata_tgt = next(open_all(adata_tgt))[0]
    elif isinstance(adata_src, Iterable) and not isinstance(adata_src, AnnData | Mapping):
        adata_src = list(adata_src)  # a generator, as from glob, can be read only once
    first = next(open_all(adata_src, library_key))[0]
    if key is None:
        keys = _KEYS[::-1] if _may_be_atlas(adata_tgt) else _KEYS
        key = next((each for each in keys if has_record(first, each)), _KEYS[0])
    request = Request(key, None if color is None else [color] if isinstance(color, str) else list(color), layer)

    # The page's reader sees no console, so a warning that the slices do not belong together goes on the page too.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AlignmentWarning)
        page = _page(adata_src, adata_tgt, first, request)
    for message, category in dict.fromkeys((str(each.message), each.category) for each in caught):
        warn(message, category)
    for message in notes().warnings:  # on the command line, also those of the steps before
        page.judgement = page.judgement.with_warning(message)
    with atomic_path(destination) as draft:
        draft.write_text(page.render(title), encoding="utf-8", errors="replace")
    return destination


def _may_be_atlas(target: Any) -> bool:
    """Whether it is an atlas, a BrainGlobe atlas or its name, or a volume of cells; and not a slice or an image."""
    if isinstance(target, AnnData):
        return np.shape(target.obsm.get("spatial"))[1:] == (3,)
    if isinstance(target, str):
        return not Path(target).exists()
    return isinstance(target, Atlas) or hasattr(target, "annotation")


def _destination(path: str | os.PathLike[str]) -> Path:
    """Checked before the work. A data file that was passed in the wrong place is not overwritten."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of the file to write, not a {type(path).__name__}.")
    destination = Path(path).expanduser()
    if destination.is_dir() or destination.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"path={os.fspath(path)!r} is not the name of an HTML file. Pass one such as 'report.html'.")
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"The folder {destination.parent} does not exist. Make it, or pass another path.")
    return destination


def _page(adata_src: Any, adata_tgt: Any, first: AnnData, request: Request) -> Page:
    if read_params(first, request.key).get("kind") == "atlas":
        return atlas_page(adata_src, request)
    is_series = read_set_record(first, request.key) is not None
    if is_series and adata_tgt is not None and not (adata_src is first and isinstance(adata_tgt, AnnData)):
        raise TypeError(f"A stack or a cohort has no target. Pass a path that ends in .html, not {adata_tgt!r}.")
    if is_series:
        return series_page(adata_src if adata_tgt is None else [adata_tgt, adata_src], request)
    if adata_src is not first:
        raise KeyError(
            f"These slices hold no stack or cohort in uns['det'][{request.key!r}]. Pass what det.tl.align_stack or "
            "det.tl.align_samples aligned or wrote; or for a pair, call det.pl.report(source, target, path)."
        )
    return pair_page(adata_src, adata_tgt, request)
