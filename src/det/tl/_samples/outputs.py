"""What a sample gets beyond the slots of a stack's section."""

from dataclasses import dataclass

from det._adata.slice_inputs import Opened
from det._adata.slots import Slots
from det.tl._slice_set.outputs import Output


@dataclass(frozen=True, eq=False)
class SampleOutput(Output):
    """The first `n_placed` of the sample's pieces have a counterpart in the other samples."""

    n_placed: int

    def slots(self, opened: Opened | None = None) -> Slots:
        """The cells of a piece without a counterpart are marked like those of an unmatched sample."""
        placed = self.placed
        opened = opened or Opened(placed.slice, placed.slice.open(), placed.keys)
        slots = super().slots(opened)
        if len(placed.transform.pieces) > 1:
            pieces = placed.transform.piece_of(opened.points[:, :2])
            slots.obs[f"{self.key}_bridged"] = pieces >= self.n_placed
        return slots
