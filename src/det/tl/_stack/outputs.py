"""What comes of a solved stack: its tables and warnings, each section's slots, and the files."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from det._adata.files import write_slice
from det._adata.results import make_record
from det._adata.slots import Slots, copy_of, write_slots
from det._adata.stack import Section
from det._adata.stack_inputs import Keys, Opened
from det._adata.stack_results import REPORTS, in_steps
from det._files import atomic_path, write_csv
from det.core.overlap import coverage
from det.core.parallel import threads
from det.core.pose import describe
from det.core.progress import progress_bar
from det.core.stack.block.anchor import Anchoring
from det.core.stack.pairs import Edge, PairFit
from det.core.stack.solve import Solution
from det.core.transform import Transform

from .basis import StackBasis, on_one_basis, values_of
from .cluster import collect, task_name

logger = logging.getLogger("det")

_MEND = "pass landmarks={(name, other_name): (points, other_points)}, or guide_key= with an annotation that all have"
_RULED_OUT = {
    "scale": "in another size, as if in other units. Bring all sections into one unit, or leave scale and model unset",
    "mirror": "mirrored, as if it lay face down. Unless you know that it does not, drop mirror=False",
    "prealigned": "in another place. Unless you know that both lie right, drop prealigned=True",
    "landmarks": "in another place. Check that their landmarks are in each one's own coordinates, in the names' order",
}


def pairs_table(names: Sequence[str], fits: Mapping[Edge, PairFit], solution: Solution) -> pd.DataFrame:
    """A row for each pair that was registered."""
    chosen, guessed = solution.agreement.chosen, solution.agreement.guessed
    rows = []
    for edge, fit in fits.items():
        used = edge in chosen and edge not in guessed
        status = ("used", "runner-up", "nested")[chosen[edge]] if used else "outvoted" if fit.credible else "chance"
        rows.append(
            {"source": names[edge[0]], "target": names[edge[1]], "step": edge[0] - edge[1], **fit.scores}
            | {"weight": fit.weight * used, "residual": solution.residuals[edge], "used": used, "status": status}
        )
    return _storable(pd.DataFrame(rows))


def sections_table(names: Sequence[str], z: np.ndarray, solution: Solution, doubts: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each section, in the order of the stack."""
    rows = [
        {"name": name, "z": z[k], **describe(solution.transforms[k].matrix[:-1, :-1]), "bridged": solution.bridged[k]}
        | {"doubtful": any(k in concerned for concerned in doubts.values())}
        for k, name in enumerate(names)
    ]
    table = pd.DataFrame(rows)
    if solution.anchoring is not None:
        table["on_block_face"] = table.index.isin(solution.anchoring.used)
    return _storable(table)


def find_doubts(names: Sequence[str], solution: Solution) -> dict[str, set[int]]:
    """Each warning, and the sections that it is about."""
    doubts, bridged, between = {}, np.flatnonzero(solution.bridged).tolist(), partial(_between, names)
    for option, cause in _RULED_OUT.items():
        if joins := [edge for edge, options in solution.ruled_out.items() if option in options]:
            doubts[
                f"The options rule out a pose that fits far better between {between(joins)}: one section {cause}."
            ] = {k for edge in joins for k in edge}
    if solution.out_of_order:
        doubts[
            f"The sections may be out of order between {between(solution.out_of_order)}: in another order, their "
            "expression changes far more smoothly. A wrong order gives a wrong z, and bends sections towards false "
            "neighbours. Check it against your records, and pass order=. For replicates, ignore this."
        ] = {k for edge in solution.out_of_order for k in edge}
    if solution.jumps:
        doubts[
            f"The size jumps between {between(solution.jumps)}, more abruptly than an organ's does, and is kept so. "
            "If the units differ there, convert them, or pass scale=True. If sections were lost, give each one's z "
            "as z_spacing."
        ] = {k for edge in solution.jumps for k in edge}
    if bridged:
        doubts[
            f"No neighbour matches {', '.join(repr(names[k]) for k in bridged)} better than chance. Each such section "
            "is bridged: it has no say in the others, and is placed by a guess, without a warp. Do not trust its "
            f"coordinates. Check its quality and its place in the order; or {_MEND}."
        ] = set(bridged)
    if solution.torn:
        doubts[
            f"There may be a tear or a fold in {', '.join(repr(names[k]) for k in solution.torn)}: such a section "
            "does not fit its neighbours in one piece, and parts of it may be misplaced. Look at it. Drop "
            "the cells of a fold or of a loose piece, or align each piece to a neighbour on its own."
        ] = set(solution.torn)
    if breaks := [edge for edge in solution.agreement.guessed if not solution.bridged[list(edge)].any()]:
        doubts[
            f"The stack breaks between {between(breaks)}: no pair across is better than chance, so the parts are "
            f"joined by a guess. Check the order of the sections; or {_MEND}."
        ] = {k for edge in breaks for k in edge}
    if undecided := solution.agreement.undecided:
        doubts[
            f"The pose is undecided between {between(undecided)}: another scores alike, as in symmetric or layered "
            f"tissue, and the next neighbours do not settle it. If no section is mirrored, pass mirror=False; "
            f"or {_MEND}."
        ] = {k for edge in undecided for k in edge}
    if unconfirmed := solution.agreement.unconfirmed:
        doubts[
            f"The pose is unconfirmed between {between(unconfirmed)}: it rests on one weak pair, and no other pair "
            "across bears it out, as at the small ends of an organ. Look at those sections. If they lie wrong, "
            f"{_MEND}."
        ] = {k for edge in unconfirmed for k in edge}
    return doubts if solution.anchoring is None else doubts | _doubts_of_faces(names, solution.anchoring)


def _doubts_of_faces(names: Sequence[str], anchoring: Anchoring) -> dict[str, set[int]]:
    doubts = {}
    if anchoring.refused:
        doubts[
            f"The block face does not fit {', '.join(repr(names[k]) for k in anchoring.refused)}, and is left out: "
            "such a section follows its neighbours. Check that the outline is this section's and in the others' "
            "frame, and look at the section: it may be torn, lack much, or be joined wrongly."
        ] = set(anchoring.refused)
    if not anchoring.is_clear:
        doubts[
            "The block faces fit about as well with the whole stack turned or mirrored, so it may slant the wrong "
            "way. The fit that turns it least is taken. Compare it with a photograph. If it is wrong, turn or mirror "
            "all the outlines together until they lie about as the first section does."
        ] = set(range(len(names)))
    return doubts


def report_units(names: Sequence[str], solution: Solution) -> None:
    """Log a warning where real growth cannot be told from a change of units."""
    if solution.unclear_units:
        logger.warning(
            "The points' layout or pitch changes between %s, and the data cannot tell other units from real growth "
            "there. Check those sections' sizes, or bring all into one unit and pass scale=False.",
            _between(names, solution.unclear_units),
        )


def _between(names: Sequence[str], edges: Sequence[Edge]) -> str:
    return "; ".join(f"{names[target]!r} and {names[source]!r}" for source, target in sorted(edges))


@dataclass(frozen=True, eq=False)
class Placed:
    """A section with its result. `shared` is the part of its record that all sections have."""

    section: Section
    keys: Keys
    transform: Transform
    z: float
    params: dict[str, Any]
    diagnostics: dict[str, Any]
    shared: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Output:
    """One section's results, and the section that gives it labels, if one does."""

    placed: Placed
    key: str
    giver: Placed | None
    basis: StackBasis

    def slots(self, opened: Opened | None = None) -> Slots:
        """What is written for the section's own cells."""
        placed, key = self.placed, self.key
        opened = opened or Opened(placed.section, placed.section.open(), placed.keys)
        transform = placed.transform.padded(opened.points.shape[1])
        aligned = transform(opened.points)
        record = make_record(transform, placed.params, placed.diagnostics)
        slots = Slots(records={key: {**record, "name": placed.section.name, **placed.shared}})
        slots.obsm[key] = aligned
        slots.obsm[f"{key}_3d"] = np.column_stack([aligned[:, :2], np.where(np.isnan(aligned[:, 0]), np.nan, placed.z)])
        slots.obs[f"{key}_area_ratio"] = placed.transform.area_ratio(opened.points[:, :2])
        slots.obs[f"{key}_bridged"] = np.full(len(aligned), placed.diagnostics["bridged"])
        if self.giver is not None:
            labels, slots.uns = self._labels(self.giver, opened)
            slots.obs |= labels
        return slots

    def write(self, path: Path, n_jobs: int | None = None) -> None:
        """A task: write the section, with its results, to a new file."""
        section = self.placed.section
        with threads(n_jobs):
            adata = section.open()
            slots = self.slots(Opened(section, adata, self.placed.keys))
        if not isinstance(section.source, Path):
            adata = copy_of(adata if section.rows is None else adata[section.rows])
        write_slots(*((adata, step) for step in in_steps(adata, slots, self.key)))
        write_slice(adata, path)

    def _labels(self, giver: Placed, taker: Opened) -> tuple[dict[str, Any], dict[str, Any]]:
        from det.tl._transfer import label_columns

        giving = Opened(giver.section, giver.section.open(), giver.keys)
        scores = on_one_basis(values_of(giving, self.basis), values_of(taker, self.basis))
        points, features = [], []
        for opened, placed, own in zip((giving, taker), (giver, self.placed), scores or (None, None), strict=True):
            points.append(np.where(opened.fitted[:, None], placed.transform(opened.points[:, :2]), np.nan))
            features.append(None if own is None else own[np.maximum(opened.fitted.cumsum() - 1, 0)])
        source = giving.adata if giver.section.rows is None else giving.adata[giver.section.rows]
        arrays = points[0], points[1], features[0], features[1], coverage(points[1], points[0])
        return label_columns(source, self.placed.params["label_key"], *arrays)


def write_files(
    outputs: Sequence[Output],
    names: Sequence[str],
    folder: Path,
    client: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> None:
    """Write the sections one by one under hidden names, and publish them once all are whole."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack, progress_bar(len(outputs), "Writing sections", progress) as bar:
        drafts = [stack.enter_context(atomic_path(folder / name)) for name in (*names, *REPORTS)]
        jobs = list(zip(outputs, drafts, strict=False))
        if client is not None and all(isinstance(output.placed.section.source, Path) for output in outputs):
            # Not as one graph, which for a long stack would be larger than Dask sends without a warning.
            futures = [
                client.submit(partial(output.write, draft, n_jobs or 1), key=task_name("write"))
                for output, draft in jobs
            ]
            collect(client, futures, [lambda _: bar.update()] * len(futures))
        else:
            for output, draft in jobs:
                output.write(draft)
                bar.update()
        tables = outputs[0].placed.shared
        write_csv(tables["pairs"], drafts[-2], index=False)
        write_csv(tables["sections"].assign(file=names), drafts[-1], index=False)


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    """With text as plain objects, which every version of anndata writes."""
    return table.astype({name: object for name in table if not pd.api.types.is_numeric_dtype(table[name])})
