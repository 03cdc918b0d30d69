"""Align FILES as one stack. Writes each under its own name, with report.html, verdict.json, tables and stack.png."""

import argparse

import det

from .series import add_series_options, in_order, series, write_cells_and_verdict


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the subcommand."""
    add_series_options(parser, "section")
    meaning = "one gap (default: 1), each section's z, or `own` to keep the z that they have"
    parser.add_argument("--z-spacing", type=_z, nargs="+", default=[1.0], metavar="Z", help=meaning)
    parser.add_argument("--keep-order", action="store_true", help="do not put S2 before S10 in a shell's sorted list")


def run(arguments: argparse.Namespace) -> None:
    """Align, write and draw."""
    z = arguments.z_spacing
    if None in z and len(z) > 1:
        raise ValueError("--z-spacing takes numbers, or the one word `own`.")
    with series(arguments, in_order(arguments.files, keep=arguments.keep_order or len(z) > 1), ["stack.png"]) as stack:
        from .outputs import save_plot

        det.tl.align_stack(stack.given, z_spacing=z[0] if len(z) == 1 else z, **stack.options)
        save_plot(det.pl.stack(stack.written, key=arguments.key_added), stack.drafts / "stack.png")
        det.pl.report(stack.written, path=stack.drafts / "report.html", key=arguments.key_added)
        write_cells_and_verdict(stack.names, stack.written, arguments)


def _z(text: str) -> float | None:
    return None if text.lower() in ("own", "none") else float(text)
