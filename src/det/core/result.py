"""What a registration returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .algorithm.level_fit import LevelFit
from .transform import Transform
from .verdict.verdict import Verdict


@dataclass(frozen=True, eq=False)
class Registration:
    """The result of :func:`det.register`.

    Attributes
    ----------
    aligned
        The source's points in the target's frame and units.
    transform
        The map that put them there.
    levels
        One :class:`det.LevelFit` for each run of Algorithm 1.
    diagnostics
        What was decided and why, in values that `uns` can hold.

        - `rotation` (degrees), `scale`, `mirrored`: the closest similarity to the transform.
        - `overlap`: the share of the source that lies on the target.
        - `sigma`: the spread of a match, in the target's units.
        - `converged`, and `sigma_history`, a dict from each level's number to its σ by iteration.
        - `confidence`, `doubts` and `assumptions`, which :attr:`verdict` reads, and `warnings`: the doubts'
          messages, one a line.

        `levels="auto"` adds:

        - `agreement`: the correlation of the two slices' spatial patterns where they overlap.
        - `coverage`: the share of the smaller slice that the other covers.
        - `stiffness`, `smoothness`: the λ and β that were learnt, in normalised units.
        - `evidence`: how far the pose scores above chance, in standard deviations of the null.
        - `margin`: by what share it outscores the best distinct pose, and `runner_up`, that
          pose as :meth:`det.Transform.to_dict` gives it (absent if there was none).
        - `poses`: the best few by their numbers, each with its `score` and `transform`; and `pose`, the one taken.
        - `signs`: the quantities from which the confidence was judged.
        - For a source in pieces, `pieces`: by each one's number in :attr:`det.Transform.pieces`, its `name`, `share`
          of the cells, `confidence`, `rotation`, `scale`, and whether it is `mirrored` and `matched`. The other entries
          are then those of the largest piece.
        - After a warning that the options rule out a far better pose: `ruled_out`, that registration in the same
          form, and `ruled_out_by`, which has the names of those options, with spaces between them.
        - After a warning of a tear: `torn`, which is `"source"` or `"target"`, and `loose_piece`, a transform in
          the same form. Its support is the part of the source that fits better elsewhere, and it takes that there.
    """

    aligned: np.ndarray = field(repr=False)
    transform: Transform
    levels: tuple[LevelFit, ...]
    diagnostics: dict[str, Any] = field(repr=False)

    @property
    def verdict(self) -> Verdict:
        """The probability that the pose is right, and the doubts."""
        return Verdict.from_dict(self.diagnostics)
