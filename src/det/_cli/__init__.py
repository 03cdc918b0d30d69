"""The command line. Each subcommand is a module with `add_arguments(parser)` and `run(arguments)`.

Those modules import the heavy libraries inside `run`, so that `--help` answers at once.
"""

import argparse
import errno
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import det
from det.core.runtime.warnings import takes_notes

from . import align, apply, atlas, compile_kernels, samples, stack
from .remedies import in_flags
from .wildcards import expand_inputs, with_pair_expanded

_COMMANDS = {
    "align": align,
    "stack": stack,
    "samples": samples,
    "atlas": atlas,
    "apply": apply,
    "compile": compile_kernels,
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # A flag that is cut short would change its meaning, or stop working, when another is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        _say("error", f"{message} (see `{self.prog} --help`)")
        self.exit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return the exit status: 1 after an error, 2 after wrong usage, 130 after Ctrl-C."""
    parser = _Parser(prog="python -m det", description=det.__doc__)
    parser.add_argument("--version", action="version", version=f"det {det.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--strict", action="store_true", help="fail on any det.AlignmentWarning")
        command.add_argument("-v", "--verbose", action="store_true", help="log each decision, and show tracebacks")
    arguments = parser.parse_args(with_pair_expanded(sys.argv[1:] if argv is None else argv))
    try:
        expand_inputs(arguments)
        with _messages(verbose=arguments.verbose, strict=arguments.strict) as arguments.warnings:
            takes_notes(_COMMANDS[arguments.command].run)(arguments)
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except Exception as error:
        if arguments.verbose:
            raise
        _say("error", _describe(error))
        return 1
    return 0


@contextmanager
def _messages(*, verbose: bool, strict: bool) -> Iterator[list[str]]:
    """Show det's log and its warnings, each in one line. Gives the list of the `AlignmentWarning`s so far."""
    given: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        given.extend([str(message)] * issubclass(category, det.AlignmentWarning))
        _say("warning", _worded(message))

    logger = logging.getLogger("det")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("det: %(message)s"))
    level = logger.level
    handler.addFilter(_in_own_terms)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO if verbose else logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            if not verbose:
                warnings.simplefilter("ignore")  # what other libraries say about their own future
            warnings.simplefilter("error" if strict else "default", det.AlignmentWarning)
            yield given
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _worded(message: object) -> str:
    """A doubt, or the warning of one, with its remedies as flags. Anything else as it is."""
    doubt = getattr(message, "doubt", message)
    return doubt.worded(in_flags) if hasattr(doubt, "worded") else str(message)


def _in_own_terms(record: logging.LogRecord) -> bool:
    """An assumption is logged as the message itself."""
    record.msg = _worded(record.msg)
    return True


def _describe(error: Exception) -> str:
    if isinstance(error, KeyError) and error.args:
        return str(error.args[0])  # str(error) would quote it
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{error.strerror}, so nothing was written. Free some space, or pass another --out."
    if isinstance(error, ValueError | TypeError | OSError | ImportError | Warning):
        return _worded(error)
    return f"{type(error).__name__}: {error} (--verbose shows where)"


def _say(kind: str, message: str) -> None:
    sys.stderr.write(f"det: {kind}: {' '.join(message.split())}\n")
