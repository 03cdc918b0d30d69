"""Individuals in one frame, and the comparison of groups of them."""
