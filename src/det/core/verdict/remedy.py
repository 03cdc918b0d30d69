"""What a user can do about a doubt, as data that each interface words in its own terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Remedy:
    """One thing to do about a doubt.

    Attributes
    ----------
    action
        `"set"` the `options` and align again; `"drop"` them; `"look"` at a plot; or `"check"` something by hand.
    text
        A sentence, in which `{}` stands for the action.
    options
        By the names of Python's arguments. `None` stands for a value of the user's own. A look has its `"plot"`.
    slices
        The names of the sections or samples that it is for, if several were aligned.
    """

    action: Literal["set", "drop", "look", "check"]
    text: str
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    slices: tuple[str, ...] = ()

    def worded(self, terms: "Terms") -> str:
        """The sentence, with the action in an interface's terms."""
        if self.action == "check":
            return self.text
        before, _, after = self.text.partition("{}")
        action = terms(self)
        return f"{before}{action}{after}" if before else f"{action[0].upper()}{action[1:]}{after}"


Terms = Callable[[Remedy], str]


def in_python(remedy: Remedy) -> str:
    """The action as a caller of det's functions takes it."""
    if remedy.action == "look":
        return f"look at det.pl.{remedy.options['plot']}"
    arguments = " and ".join(
        f"{name}={_argument(name, value, remedy.slices)}" for name, value in remedy.options.items()
    )
    return f"pass {arguments}" if remedy.action == "set" else f"drop {arguments}".removesuffix("=")


def _argument(name: str, value: Any, slices: tuple[str, ...]) -> str:
    if value is not None:
        return repr(dict.fromkeys(slices, value) if name == "pose" and slices else value)
    return ""
