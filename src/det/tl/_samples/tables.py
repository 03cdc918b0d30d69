"""The tables `pairs` and `sections` of a cohort, in the form that a stack has them."""

from collections.abc import Sequence

import pandas as pd

from det.core.cohort.solve import Cohort
from det.core.geometry.pose import describe
from det.core.verdict.verdict import Verdict
from det.tl._slice_set.tables import storable_table


def pairs_table(names: Sequence[str], cohort: Cohort) -> pd.DataFrame:
    """A row for each registration, in the order in which they ran. A sample's last one is `used`, if it matched."""
    rows = [
        {"source": names[step.sample], "target": "(template)" if step.target is None else names[step.target]}
        | step.fit.scores
        | {"confidence": step.fit.verdict.confidence, "used": used}
        | {"status": "used" if used else "superseded" if step.fit.credible else "chance"}
        for step in cohort.steps
        for used in [step.fit is cohort.fits[step.sample] and cohort.is_matched(step.sample)]
    ]
    return storable_table(pd.DataFrame(rows))


def samples_table(names: Sequence[str], cohort: Cohort, verdicts: Sequence[Verdict]) -> pd.DataFrame:
    """A row for each sample."""
    rows = [
        {"name": name, **describe(cohort.transforms[k].matrix[:-1, :-1]), **cohort.fits[k].scores}
        | {"bridged": not cohort.is_matched(k), "doubtful": bool(verdict.doubts)}
        | {"confidence": verdict.confidence, "doubts": " ".join(verdict.codes)}
        for k, (name, verdict) in enumerate(zip(names, verdicts, strict=True))
    ]
    return storable_table(pd.DataFrame(rows))
