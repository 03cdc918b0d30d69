"""Example data: generated tissue with a known answer, and real sections to download."""

from ._synthetic import synthetic

__all__ = ["synthetic"]
