"""The default's second step: the poses that may be right."""
