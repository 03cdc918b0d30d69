"""Say so where the default order of serial sections is perhaps not the one in which they were cut."""

from collections.abc import Mapping

from det.core.verdict import catalogue
from det.core.verdict.conclusion import assume

from .name_order import category_names, counts_up_and_down, report_reading
from .slices import SliceSet, list_names


def report_order(sections: SliceSet, library_key: str | None) -> None:
    """Note an assumption if the default order is perhaps not the one that was meant."""
    names = sections.names
    listed = list_names(sections)
    reading = None
    if isinstance(sections.given, Mapping):
        report_reading(names)
        if any(section.position != k for k, section in enumerate(sections)):
            reading = f"The sections are stacked by name: {listed}."
    elif library_key is not None:
        categories = category_names(sections[0].open().obs[library_key])
        if categories != names:
            report_reading(names)
        if categories not in (None, names):
            reading = (
                f"The categories of obs[{library_key!r}] are sorted as text, so the sections are stacked by the "
                f"numbers in their names: {listed}."
            )
        elif names == sorted(names) and sections.by_name().names != names:
            reading = (
                f"The sections are stacked as the categories of obs[{library_key!r}] are, which is alphabetically: "
                f"{listed}."
            )
    elif counts_up_and_down(names):
        reading = (
            f"The files are stacked as they are listed, not by the numbers in their names: {listed}. glob() gives no "
            "order, and sorted() puts S10 before S2."
        )
    if reading is not None:
        assume(catalogue.NAME_ORDER(reading=reading))
