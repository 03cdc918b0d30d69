"""The deformation, once there is a pose."""
