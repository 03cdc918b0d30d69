"""Scores in `obsm`, the record of the basis that they are on, and whether two slices' scores can be compared."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from det.core.runtime.limits import check_limit

from .coordinates import read_numbers
from .slots import read_records

JOINT_KEY = "X_joint_pca"


def basis_record(adata: AnnData, key: str) -> Mapping[str, Any] | None:
    """The record in `uns["det"][key]`, if `obsm[key]` is there and has the shape that it says."""
    record = read_records(adata).get(key)
    if isinstance(record, Mapping) and "basis" in record and key in adata.obsm:
        return record if adata.obsm[key].shape[1:] == np.shape(record.get("variance", 0)) else None
    return None


def read_scores(adata: AnnData, key: str, role: str) -> np.ndarray:
    """`obsm[key]` as a finite float32 matrix."""
    if key not in adata.obsm:
        raise KeyError(
            f"{role} has no obsm[{key!r}]; it has {list(adata.obsm)}. "
            "Pass as use_rep an embedding that both slices share, or leave it out to compute one."
        )
    check_limit("columns", np.prod(adata.obsm[key].shape[1:]), f"{role}.obsm[{key!r}]")
    scores = read_numbers(adata.obsm[key], f"{role}.obsm[{key!r}]", np.float32)
    if scores.size and not np.isfinite([scores.min(), scores.max()]).all():
        raise ValueError(f"{role}.obsm[{key!r}] has NaN or infinite values. Fill them in, or remove those cells.")
    return scores


def read_shared_scores(slices: Mapping[str, AnnData], keys: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Two slices' embeddings, unless there is a sign that their axes are unrelated."""
    first, second = (read_scores(adata, key, role) for (role, adata), key in zip(slices.items(), keys, strict=True))
    names = " and ".join(f"{role}.obsm[{key!r}]" for role, key in zip(slices, keys, strict=True))
    fix = "Leave use_rep out, or run det.pp.joint_pca on both slices together."
    if first.shape[1] != second.shape[1]:
        raise ValueError(f"{names} have {first.shape[1]} and {second.shape[1]} columns: not one basis. {fix}")
    if cause := _sign_of_separate_fits(list(slices.values()), keys, first, second):
        raise ValueError(f"{names} were fitted separately, so their axes are unrelated: {cause}. {fix}")
    return first, second


def _sign_of_separate_fits(adatas: list[AnnData], keys: list[str], first: np.ndarray, second: np.ndarray) -> str | None:
    ours = [basis_record(adata, key) for adata, key in zip(adatas, keys, strict=True)]
    if ours[0] is not None and ours[1] is not None:
        return None if ours[0]["basis"] == ours[1]["basis"] else "they come from different joint PCAs"
    if any(record is not None and "fingerprint" in record for record in ours):
        return "one comes from an alignment with another slice"
    noted = [_scanpy_variance(adata, key) for adata, key in zip(adatas, keys, strict=True)]
    if noted[0] is not None and noted[1] is not None:
        return None if _close(noted[0], noted[1]) else "scanpy recorded a different PCA on each"
    own = [_own_pca_variance(scores) for scores in (first, second)]
    if own[0] is not None and own[1] is not None and not _close(own[0], own[1]):
        return "each is centred and uncorrelated on its own cells, as only a PCA of that slice alone is"
    return None


def _close(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-3, atol=1e-6 * first.max())


def _scanpy_variance(adata: AnnData, key: str) -> np.ndarray | None:
    record = adata.uns.get("pca" if key == "X_pca" else key)
    return np.asarray(record["variance"]) if isinstance(record, Mapping) and "variance" in record else None


def _own_pca_variance(scores: np.ndarray) -> np.ndarray | None:
    """The variances of the first scores if they are principal components of exactly these cells."""
    leading = scores[:, :5].astype(np.float64)
    variance = leading.var(0)
    if leading.shape[1] < 2 or not variance.all():
        return None
    # Scores on a shared basis correlate by 1 / sqrt(n) at the least, by chance.
    tolerance = 0.1 / np.sqrt(len(scores))
    correlation = np.corrcoef(leading.T) - np.eye(len(variance))
    centred = (np.abs(leading.mean(0)) < tolerance * np.sqrt(variance)).all()
    return variance if centred and np.abs(correlation).max() < tolerance else None
