"""The tables `pairs` and `sections` of a solved stack."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from det.core.geometry.pose import describe
from det.core.stack.pairs import Edge, PairFit
from det.core.stack.solve import Solution
from det.core.verdict.verdict import Verdict
from det.tl._slice_set.tables import storable_table


def pairs_table(names: Sequence[str], fits: Mapping[Edge, PairFit], solution: Solution) -> pd.DataFrame:
    """A row for each pair that was registered."""
    chosen = solution.agreement.chosen
    guessed = solution.agreement.guessed
    rows = []
    for edge, fit in fits.items():
        used = edge in chosen and edge not in guessed
        status = ("used", "runner-up", "nested")[chosen[edge]] if used else "outvoted" if fit.credible else "chance"
        rows.append(
            {"source": names[edge[0]], "target": names[edge[1]], "step": edge[0] - edge[1], **fit.scores}
            | {"weight": fit.weight * used, "residual": solution.residuals[edge], "used": used, "status": status}
        )
    return storable_table(pd.DataFrame(rows))


def sections_table(
    names: Sequence[str], z: np.ndarray, solution: Solution, verdicts: Sequence[Verdict]
) -> pd.DataFrame:
    """A row for each section, in the order of the stack."""
    rows = [
        {"name": name, "z": z[k], **describe(solution.transforms[k].matrix[:-1, :-1]), "bridged": solution.bridged[k]}
        | {"doubtful": bool(verdict.doubts), "confidence": verdict.confidence, "doubts": " ".join(verdict.codes)}
        for k, (name, verdict) in enumerate(zip(names, verdicts, strict=True))
    ]
    table = pd.DataFrame(rows)
    if solution.anchoring is not None:
        table["on_block_face"] = table.index.isin(solution.anchoring.used)
    return storable_table(table)
