"""The results of a stack or a cohort: each slice's record and labels, in its object or in a file."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from det._adata.frames import CoordinateFrame
from det._adata.labels import Labels
from det._adata.params import storable
from det._adata.record import Record
from det._adata.slice_inputs import Keys, Opened
from det._adata.slices import Slice, SliceSet
from det._adata.slots import Slots, copy_of
from det._adata.writer import MovedSlice, Update, source_update, write_results
from det._jobs import Runner, Task
from det.core.geometry.overlap import coverage
from det.core.runtime.progress import progress_bar
from det.core.similarity.choice import similarity_for
from det.core.transform import Transform
from det.core.verdict.verdict import Verdict
from det.io._anndata import write_slice
from det.io._csv_writing import write_csv
from det.io._out_dir import SCRATCH, as_folder, output_folder, output_names

from .basis import CommonBasis, on_one_basis, values_of


@dataclass(frozen=True, eq=False)
class SliceResult:
    """A slice with its record. Of a transform in pieces, only the first `n_placed` have a counterpart, if it is set."""

    slice: Slice
    keys: Keys
    record: Record
    n_placed: int | None = None

    def open(self) -> Opened:
        """The slice, in memory."""
        return Opened(self.slice, self.slice.open(), self.keys)

    def bridged(self, points: np.ndarray) -> np.ndarray:
        """For each cell, whether its slice or its piece matched no other."""
        transform = self.record.transform
        if self.n_placed is not None and len(transform.pieces) > 1:
            return transform.piece_of(points[:, :2]) >= self.n_placed
        return np.full(len(points), self.record.diagnostics["bridged"])


def slice_results(
    slices: SliceSet,
    keys: Sequence[Keys],
    transforms: Sequence[Transform],
    verdicts: Sequence[Verdict],
    poses: Sequence[Mapping[str, Any]],
    *,
    params: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    frame: CoordinateFrame | None,
) -> list[SliceResult]:
    """A slice's diagnostics, and any z, are its row of the table `sections` and its `poses`."""
    results = []
    for k, row in enumerate(tables["sections"].drop(columns="name").to_dict("records")):
        own = {"source_spatial_key": keys[k].spatial_key, **asdict(keys[k]), **params}
        record = Record(
            transforms[k],
            verdicts[k],
            own,
            {**storable(row), **poses[k]},
            frame,
            slices[k].name,
            row.get("z"),
            tables=tables,
        )
        results.append(SliceResult(slices[k], keys[k], record))
    return results


@dataclass(frozen=True, eq=False)
class Output:
    """One slice's result, and the `giver` of its labels with the `basis` to compare them on, if it gets any."""

    result: SliceResult
    key: str
    giver: SliceResult | None
    basis: CommonBasis

    def moved(self, opened: Opened) -> MovedSlice:
        """The values of the slice's own cells."""
        record = self.result.record
        columns = {"bridged": self.result.bridged(opened.points)}
        labels = Slots() if self.giver is None else self._labels(self.giver, opened)
        return MovedSlice(record, opened.points, record.move(opened.points), columns, labels, opened.slice.rows)

    def write(self, draft: Path) -> Path:
        """A task: write the slice, with its results, under the name of `draft` in a new folder beside it.

        Each try has a file of its own, since a worker that Dask has given up for lost may still be writing.
        """
        opened = self.result.open()
        member = opened.slice
        moved = replace(self.moved(opened), rows=None)
        adata = opened.adata
        if not member.is_on_disk:
            adata = copy_of(adata if member.rows is None else adata[member.rows])
        write_results([source_update(adata, member.role, self.key, [moved])], copy=False)
        path = Path(tempfile.mkdtemp(dir=draft.parent)) / draft.name
        write_slice(adata, path)
        return path

    def _labels(self, giver: SliceResult, receiver: Opened) -> Slots:
        from det.tl._transfer import received_labels

        params = self.result.record.params
        sides = (giver.open(), receiver)
        tissues = [
            np.where(side.fitted[:, None], result.record.transform(side.points[:, :2]), np.nan)
            for side, result in zip(sides, (giver, self.result), strict=True)
        ]
        by_guide_alone = params["guide_key"] is not None and params["guide_weight"] == 1
        scores = None if by_guide_alone else on_one_basis(*(values_of(side, self.basis) for side in sides))
        if scores is not None:
            # A cell that is not fitted has no place, so any row will do for it.
            scores = [own[np.maximum(side.fitted.cumsum() - 1, 0)] for own, side in zip(scores, sides, strict=True)]
        # From the whole object, so that all its slices receive the same categories and colours.
        labels = Labels.read(sides[0].adata, params["label_key"], giver.slice.role)
        labels = replace(labels, codes=giver.slice.own(labels.codes))
        covered = coverage(tissues[1], tissues[0])
        return received_labels(
            labels, params["label_key"], tissues, scores, similarity_for(params["features"]), covered
        )


@dataclass(frozen=True, eq=False)
class Destination:
    """Where the results of `slices` go: under `key` in the objects or their copies, and to `files` in a `folder`."""

    slices: SliceSet
    key: str
    copy: bool
    folder: Path | None
    files: list[str]

    @classmethod
    def from_options(
        cls, slices: SliceSet, key: str, out_dir: str | os.PathLike[str] | None, *, copy: bool
    ) -> "Destination":
        """A folder that could not take the files is refused now, before hours of work."""
        folder = as_folder(out_dir, "out_dir")
        return cls(slices, key, copy, folder, [] if folder is None else output_names(slices, folder))

    def write(
        self,
        results: Sequence[SliceResult],
        givers: Sequence[int | None],
        basis: CommonBasis,
        runner: Runner,
        progress: bool | None,
    ) -> Any:
        """Write all or nothing, and return what the call returns. `givers` has the place of each one's labels."""
        outputs = [
            Output(own, self.key, None, None) if giver is None else Output(own, self.key, results[giver], basis)
            for own, giver in zip(results, givers, strict=True)
        ]
        if self.folder is None:
            return self._write_objects(outputs)
        with output_folder(self.folder, self.slices.files) as drafts:
            (drafts / SCRATCH).mkdir(parents=True)
            self._write_files(outputs, drafts, runner, progress)
            return self._write_objects(outputs)

    def _write_objects(self, outputs: Sequence[Output]) -> Any:
        updates: list[Update] = []
        for places in self.slices.by_object():
            first = self.slices[places[0]]
            if not first.is_on_disk and first.read_from is None:
                moved = [outputs[k].moved(outputs[k].result.open()) for k in places]
                updates.append(source_update(first.open(), first.object_role, self.key, moved))
        adatas = write_results(updates, copy=self.copy)
        return self.slices.as_given(adatas) if self.copy else None

    def _write_files(self, outputs: Sequence[Output], drafts: Path, runner: Runner, progress: bool | None) -> None:
        tasks = [
            Task("write", partial(output.write, drafts / SCRATCH / name), is_portable=output.result.slice.is_on_disk)
            for output, name in zip(outputs, self.files, strict=True)
        ]
        with progress_bar(len(tasks), f"Writing {self.slices.noun}s", progress) as bar:
            for path in runner.run(tasks, bar.update):
                path.replace(drafts / path.name)
        tables = outputs[0].result.record.tables
        write_csv(tables["pairs"], drafts / "pairs.csv", index=False)
        write_csv(tables["sections"].assign(file=self.files), drafts / "sections.csv", index=False)
