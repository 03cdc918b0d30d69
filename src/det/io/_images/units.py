"""Units as OME-TIFF, OME-Zarr and ImageJ spell them."""

# OME's symbol has the micro sign, some writers use the Greek letter, and ImageJ escapes it.
_MICRONS = {
    **dict.fromkeys(("pm", "picometer"), 1e-6),
    **dict.fromkeys(("Å", "angstrom"), 1e-4),
    **dict.fromkeys(("nm", "nanometer"), 1e-3),
    **dict.fromkeys(("\N{MICRO SIGN}m", "\N{GREEK SMALL LETTER MU}m", r"\u00B5m", "um"), 1.0),
    **dict.fromkeys(("micron", "microns", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("mm", "millimeter"), 1e3),
    **dict.fromkeys(("cm", "centimeter"), 1e4),
    **dict.fromkeys(("m", "meter"), 1e6),
}
_SECONDS = {
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
}


def in_microns(value: float | str | None, unit: str) -> float | None:
    """`None` if there is no value, or if its unit is no length, as "pixel" is."""
    return _converted(value, _MICRONS.get(unit))


def in_seconds(value: float | str | None, unit: str) -> float | None:
    """`None` if there is no value, or if its unit is no time."""
    return _converted(value, _SECONDS.get(unit))


def _converted(value: float | str | None, factor: float | None) -> float | None:
    # 212.5 nm are 0.2125 µm, and are written so again.
    return None if value is None or factor is None else float(f"{float(value) * factor:.12g}")
