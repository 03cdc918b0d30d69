"""The doubts of version 0.1.0, which stored only their messages. This is the one place where words are read."""

from .doubt import Doubt

_CODES = {
    "The sections may be out of order": "out_of_order",
    "The size jumps between": "size_jump",
    "No neighbour matches": "bridged",
    "There may be a tear or a fold": "torn",
    "The stack breaks between": "broken",
    "The pose is undecided between": "undecided",
    "The pose is unconfirmed between": "unconfirmed",
    "The block face does not fit": "block_face_refused",
    "The block faces fit about as well": "block_faces_undecided",
    "The options rule out a pose": "ruled_out",
    "Part of the tissue may be misplaced": "torn",
    "The alignment is no better than chance": "chance",
    "poses score alike": "undecided",
    "may have shrunk to a point": "shrunk",
}


def doubts_of_warnings(warnings: str) -> tuple[Doubt, ...]:
    """From the messages, one a line."""
    return tuple(
        Doubt(next((code for words, code in _CODES.items() if words in line), "other"), line)
        for line in warnings.splitlines()
    )
