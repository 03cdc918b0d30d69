"""The parts of `align_stack` that register the pairs of sections, and make its tables."""
