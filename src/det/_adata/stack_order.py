"""Say so where the default order of serial sections is perhaps not the one in which they were cut."""

import logging
from collections.abc import Mapping

from .name_order import category_names, counts_up_and_down, report_reading
from .slices import SliceSet, list_names

logger = logging.getLogger("det")


def report_order(sections: SliceSet, library_key: str | None) -> None:
    """Log a warning if the default order is perhaps not the one that was meant."""
    names = sections.names
    if isinstance(sections.given, Mapping):
        report_reading(names)
        if any(section.position != k for k, section in enumerate(sections)):
            logger.warning("The sections are stacked by name: %s. To change that, pass order=.", list_names(sections))
    elif library_key is not None:
        categories = category_names(sections[0].open().obs[library_key])
        if categories != names:
            report_reading(names)
        if categories not in (None, names):
            logger.warning(
                "The categories of obs[%r] are sorted as text, so the sections are stacked by the numbers in their "
                "names: %s. To change that, pass order=.",
                *(library_key, list_names(sections)),
            )
        elif names == sorted(names) and sections.by_name().names != names:
            logger.warning(
                "The sections are stacked as the categories of obs[%r] are, which is alphabetically: %s. "
                "To change that, pass order=.",
                *(library_key, list_names(sections)),
            )
    elif counts_up_and_down(names):
        logger.warning(
            "The files are stacked as they are listed, not by the numbers in their names: %s. If that is wrong, sort "
            "them by number. glob() gives no order, and sorted() puts S10 before S2.",
            list_names(sections),
        )
