"""The pieces of a slice: as the user gives them, and as a result names them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData


def labelled_pieces(adata: AnnData, pieces: object, fitted: np.ndarray, role: str) -> object:
    """The option `pieces`, with the labels of the `fitted` cells in place of the name of a column."""
    if pieces is False or pieces is np.False_ or (isinstance(pieces, str) and pieces == "auto"):
        return pieces
    if not isinstance(pieces, str):
        raise TypeError(f"pieces must be 'auto', False, or the name of an obs column, not {pieces!r:.60}.")
    if pieces not in adata.obs.columns:
        raise KeyError(
            f"{role}.obs has no column {pieces!r}, only {list(adata.obs.columns)}. "
            "Pass one of those as pieces, or label the pieces with det.pp.split_pieces."
        )
    return adata.obs[pieces].to_numpy(object)[fitted]


def piece_names(diagnostics: Mapping[str, Any]) -> list[str] | None:
    """In the order of the transform's pieces; `None` for a slice that is whole."""
    table = diagnostics.get("pieces")
    return None if table is None else [each["name"] for each in table.values()]
