"""Where the results go: each section's slots, in its object or in a file."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.frames import CoordinateFrame, set_frame
from det._adata.results import make_record
from det._adata.slice_inputs import Keys, Opened
from det._adata.slices import Slice
from det._adata.slots import Slots, copy_of, write_slots
from det._adata.stack_results import in_steps, merged
from det._jobs import Runner, Task
from det.core.geometry.overlap import coverage
from det.core.runtime.progress import progress_bar
from det.core.transform import Transform
from det.io._anndata import write_slice
from det.io._atomic import atomic_paths
from det.io._csv_writing import write_csv
from det.io._out_dir import REPORTS

from .basis import CommonBasis, on_one_basis, values_of


@dataclass(frozen=True, eq=False)
class Placed:
    """A section with its result. `shared` is the part of its record that all sections have."""

    slice: Slice
    keys: Keys
    transform: Transform
    z: float | None
    params: dict[str, Any]
    diagnostics: dict[str, Any]
    shared: dict[str, Any]
    frame: CoordinateFrame | None = None


@dataclass(frozen=True, eq=False)
class Output:
    """One section's results, and the section that gives it labels, if one does."""

    placed: Placed
    key: str
    label_reference: Placed | None
    basis: CommonBasis

    def slots(self, opened: Opened | None = None) -> Slots:
        """What is written for the section's own cells."""
        placed, key = self.placed, self.key
        opened = opened or Opened(placed.slice, placed.slice.open(), placed.keys)
        transform = placed.transform.padded(opened.points.shape[1])
        aligned = transform(opened.points)
        record = make_record(transform, placed.params, placed.diagnostics)
        slots = Slots(records={key: {**record, "name": placed.slice.name, **placed.shared}})
        slots.obsm[key] = aligned
        set_frame(slots, key, placed.frame)
        if placed.z is not None:
            z = np.where(np.isnan(aligned[:, 0]), np.nan, placed.z)
            slots.obsm[f"{key}_3d"] = np.column_stack([aligned[:, :2], z])
        slots.obs[f"{key}_area_ratio"] = placed.transform.area_ratio(opened.points[:, :2])
        slots.obs[f"{key}_bridged"] = np.full(len(aligned), placed.diagnostics["bridged"])
        if (n_pieces := len(transform.pieces)) > 1:
            numbers = placed.transform.piece_of(opened.points[:, :2])
            slots.obs[f"{key}_piece"] = pd.Categorical.from_codes(numbers, list(map(str, range(n_pieces))))
        if self.label_reference is not None:
            labels, slots.uns = self._labels(self.label_reference, opened)
            slots.obs |= labels
        return slots

    def write(self, draft: Path) -> Path:
        """A task: write the section, with its results, to a new file, which the caller is to move to `draft`.

        Each try has a file of its own, since a worker that Dask has given up for lost may still be writing.
        """
        section = self.placed.slice
        adata = section.open()
        slots = self.slots(Opened(section, adata, self.placed.keys))
        if not isinstance(section.source, Path):
            adata = copy_of(adata if section.rows is None else adata[section.rows])
        write_slots(*((adata, step) for step in in_steps(adata, slots, self.key)))
        path = Path(tempfile.mkdtemp(dir=draft.parent)) / draft.name
        write_slice(adata, path)
        return path

    def _labels(self, reference: Placed, query: Opened) -> tuple[dict[str, Any], dict[str, Any]]:
        from det.tl._transfer import label_columns

        labelled = Opened(reference.slice, reference.slice.open(), reference.keys)
        scores = None
        if self.placed.params["features"] == "shared":
            scores = on_one_basis(values_of(labelled, self.basis), values_of(query, self.basis))
        points, features = [], []
        for opened, placed, own in zip(
            (labelled, query), (reference, self.placed), scores or (None, None), strict=True
        ):
            points.append(np.where(opened.fitted[:, None], placed.transform(opened.points[:, :2]), np.nan))
            features.append(None if own is None else own[np.maximum(opened.fitted.cumsum() - 1, 0)])
        source = labelled.adata if reference.slice.rows is None else labelled.adata[reference.slice.rows]
        arrays = points[0], points[1], features[0], features[1], coverage(points[1], points[0])
        return label_columns(source, self.placed.params["label_key"], *arrays)


def write_files(
    outputs: Sequence[Output],
    names: Sequence[str],
    folder: Path,
    runner: Runner,
    progress: bool | None,
) -> None:
    """Write the sections one by one under hidden names, and publish them once all are whole."""
    folder.mkdir(parents=True, exist_ok=True)
    with (
        atomic_paths(folder, [*names, *REPORTS]) as drafts,
        progress_bar(len(outputs), "Writing sections", progress) as bar,
    ):
        tasks = [
            Task("write", partial(output.write, draft), is_portable=output.placed.slice.is_on_disk)
            for output, draft in zip(outputs, drafts, strict=False)
        ]
        for written, draft in zip(runner.run(tasks, bar.update), drafts, strict=False):
            written.replace(draft)
        tables = outputs[0].placed.shared
        write_csv(tables["pairs"], drafts[-2], index=False)
        write_csv(tables["sections"].assign(file=names), drafts[-1], index=False)


def label_references(has_labels: np.ndarray, bridged: np.ndarray) -> list[int | None]:
    """For each section, the nearest other one with labels; a bridged one only if there is no other."""
    labelled = np.flatnonzero(has_labels).tolist()
    return [
        min(
            (other for other in labelled if other != k),
            key=lambda other: (bridged[other], abs(other - k)),
            default=None,
        )
        for k in range(len(bridged))
    ]


def store(given: Any, outputs: Sequence[Output], key: str, copy: bool) -> Any:
    """Write to the sections that are objects, or to copies that are returned in the form of `given`."""
    sections = [output.placed.slice for output in outputs]
    first = sections[0]
    if first.read_from is not None:
        return None
    if first.rows is not None:
        results = [
            (
                first.open(),
                merged(first.open(), sections, [output.slots() for output in outputs], key, outputs[0].placed.frame),
            )
        ]
    else:
        as_given = sorted(outputs, key=lambda output: output.placed.slice.position)
        results = [(source, own.slots()) for own in as_given if isinstance(source := own.placed.slice.source, AnnData)]
    results = [(copy_of(adata) if copy else adata, slots) for adata, slots in results]
    write_slots(*((adata, step) for adata, slots in results for step in in_steps(adata, slots, key)))
    if not copy:
        return None
    copies = [adata for adata, _ in results]
    if isinstance(given, Mapping):
        return dict(zip(given, copies, strict=True))
    return copies if first.rows is None else copies[0]
