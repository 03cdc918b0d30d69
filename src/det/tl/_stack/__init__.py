"""The steps of `align_stack`: survey the sections, register the pairs, and write the results."""
