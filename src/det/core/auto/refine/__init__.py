"""The default's third step: the deformation, from a pose."""
