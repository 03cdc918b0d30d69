"""Lay an aligned stack on the outlines that its sections had in the block."""
