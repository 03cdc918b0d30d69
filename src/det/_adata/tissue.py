"""Which cells and which axes of a slice take part in the fit."""

import logging
import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from det.core.runtime.warnings import warn

from .coordinates import position_keys

logger = logging.getLogger("det")

_LEAST_CELLS = 5
# Debris lies beyond this many times the distance from the centre that takes in 95% of the cells.
_FAR = 2.0
# An axis whose spread is below this share of the plane's is a section's thickness, not its shape.
_THIN = 0.02
_SECTION_COLUMN = re.compile(
    r"(.*[_. ])?(library|section|slice|sample|batch|bregma)([_. ]?(id|key|name|label|index|number))?|orig\.ident",
    re.IGNORECASE,
)


def in_tissue(adata: AnnData, points: np.ndarray, *, role: str = "adata", quiet: bool = True) -> np.ndarray:
    """A mask of the cells that are fitted: those with coordinates, on the tissue, and neither debris nor piled up.

    Unless `quiet`, each reason for leaving cells out gets a warning.
    """
    report: Callable[[str], object] = logger.debug if quiet else warn
    fitted = ~np.isnan(points[:, 0])
    if 2 * fitted.sum() < len(points):
        raise ValueError(
            f"{role} has NaN coordinates for {(~fitted).sum()} of its {len(points)} cells, as after a join on the "
            "wrong index. Fix the coordinates, or remove those cells."
        )
    if not fitted.all():
        report(f"{(~fitted).sum()} cells of {role} have NaN coordinates. They are left out of the fit and stay NaN.")
    if "in_tissue" in adata.obs.columns and (off_tissue := _is_zero(adata.obs["in_tissue"]) & fitted).any():
        fitted &= ~off_tissue
        report(
            f"{off_tissue.sum()} spots of {role} have in_tissue == 0. They are left out of the fit, but get a result."
        )
    if fitted.sum() < _LEAST_CELLS:
        raise ValueError(
            f"{role} has too few points to align: {fitted.sum()} cells with coordinates on the tissue. "
            f"It needs at least {_LEAST_CELLS}; check the filter that made it."
        )
    n_repeats, piled = _repeats(select_rows(points, fitted))
    if piled.any():
        fitted[fitted] = ~piled
        report(
            f"{piled.sum()} cells of {role} have duplicate coordinates in a pile, as when 0 stands for unknown. "
            "They are left out of the fit, but get a result."
        )
    elif 0.002 * len(points) < n_repeats < fitted.sum() - 2:  # two places are a line, which is refused
        report(
            f"{n_repeats} cells of {role} have duplicate coordinates. They are fitted like the others; "
            "check for repeated rows, coarse rounding, or several sections in one object."
        )
    if (debris := _debris(select_rows(points, fitted))).any():
        fitted[fitted] = ~debris
        report(f"{debris.sum()} points of {role} are debris, far from the tissue. They are left out of the fit.")
    return fitted


def select_rows(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`values[mask]`, without a copy if that is all of them."""
    return values if mask.all() else values[mask]


def shared_dimensions(slices: Mapping[str, np.ndarray]) -> int:
    """How many leading columns of these fitted points are aligned. The others are flat, and are carried along."""
    spans = {role: _dimensions(points, role) for role, points in slices.items()}
    if len(set(spans.values())) > 1:
        found = " and ".join(f"{role} is {span}-D" for role, span in spans.items())
        raise ValueError(
            f"The coordinates differ in dimension: {found}. To align in the plane, store the first two columns "
            "of each under a key of their own, and pass that as spatial_key. For a stack of sections, "
            "use det.tl.align_stack."
        )
    return max(spans.values())


def warn_of_several_sections(adata: AnnData, points: np.ndarray, fitted: np.ndarray, role: str) -> None:
    """Warn if a flat slice seems to hold more than one section, or fields of view that lie on top of each other."""
    for name in adata.obs.columns:
        if isinstance(name, str) and _SECTION_COLUMN.fullmatch(name):
            sizes = adata.obs[name][fitted].value_counts()
            if (n_sections := int((sizes >= 10).sum())) > 1:
                warn(
                    f"{role} seems to hold {n_sections} sections (obs[{name!r}]), and align treats them as one piece "
                    f"of tissue. Pass one section, or use det.tl.align_stack(adata, library_key={name!r})."
                )
                return
    if "fov" in adata.obs.columns and _lie_on_each_other(select_rows(points, fitted), adata.obs["fov"][fitted]):
        others = position_keys(adata)
        warn(
            f"The fields of view of {role} (obs['fov']) lie on top of each other: its coordinates seem to be local to "
            f"each. Pass as spatial_key those of the whole slide (obsm has {others}), or use det.tl.align_stack."
        )


def _lie_on_each_other(points: np.ndarray, groups: pd.Series) -> bool:
    codes = pd.factorize(groups, use_na_sentinel=False)[0]
    sizes = np.bincount(codes)
    between = sum((np.bincount(codes, column - column.mean()) ** 2 / sizes).sum() for column in points.T[:2])
    return bool((sizes >= 10).sum() > 1 and between / len(points) < 0.2 * points[:, :2].var(0).sum())


def _is_zero(column: pd.Series) -> np.ndarray:
    return column.isin([0, False, "0", "False", "false"]).to_numpy(dtype=bool)


def _repeats(points: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of points that repeat another, and a mask of those in piles far higher than is usual here."""
    hashes = np.zeros(len(points), dtype=np.uint64)
    for column in points.T:
        hashes ^= np.ascontiguousarray(column).view(np.uint64)
        for _ in range(2):
            hashes ^= hashes >> np.uint64(31)
            hashes *= np.uint64(0xBF58476D1CE4E5B9)
    ordered = np.sort(hashes)
    if not (n_repeats := int((ordered[1:] == ordered[:-1]).sum())):
        return 0, np.zeros(len(points), dtype=bool)
    places, counts = np.unique(ordered, return_counts=True)
    return n_repeats, np.isin(hashes, places[counts >= 10 * np.median(counts)])


def _debris(points: np.ndarray) -> np.ndarray:
    """A mask of the far points, less those that lie together in numbers: they are another piece of tissue."""
    centre = np.median(points, axis=0)
    distance = np.sqrt(sum((column - middle) ** 2 for column, middle in zip(points.T, centre, strict=True)))
    radius = np.quantile(distance, 0.95, method="lower")
    far = distance > _FAR * radius
    if len(points) < 20 or radius == 0 or not far.any():
        return np.zeros(len(points), dtype=bool)
    from scipy.spatial import KDTree

    least_piece = int(np.clip(0.01 * len(points), 30, 300))
    candidates = points[far]
    company = KDTree(candidates).query(candidates, [least_piece], distance_upper_bound=0.5 * radius)[0][:, 0]
    far[far] = np.isinf(company)
    return far


def _dimensions(points: np.ndarray, role: str) -> int:
    sample = points[:: max(1, len(points) // 100_000)]
    sample = sample - sample[0]  # so that a constant column is exactly zero
    spread = sample.std(0)
    n_columns = points.shape[1]
    if n_columns < 2:
        raise ValueError(f"{role} has one column of coordinates. Give it x and y, or use det.register for signals.")
    flat = spread <= _THIN * np.sqrt(np.mean(spread[:2] ** 2))
    n_dims = 2 if flat[2:].all() else 3
    if not flat[n_dims:].all():
        raise ValueError(
            f"{role} has {n_columns} columns of coordinates, and space has 2 or 3 dimensions. "
            "Store the columns x, y (and z) under a key of their own, and pass that as spatial_key."
        )
    if n_columns > n_dims:
        logger.info("%s is aligned in %d dimensions; its other columns are flat and are kept.", role, n_dims)
    axes = np.sqrt(np.maximum(np.linalg.eigvalsh(np.cov(sample[:, :n_dims].T)), 0))
    if (rank := int((axes > 1e-4 * axes[-1]).sum())) < n_dims:
        shape = ["at one point", "on a line", "in a plane that is not that of the first two columns"][rank]
        raise ValueError(
            f"All cells of {role} lie {shape}, which leaves the alignment undetermined. "
            "Check that the first two columns of its coordinates are x and y."
        )
    return n_dims
