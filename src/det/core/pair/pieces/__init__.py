"""The default's fourth step, for a source that is in pieces: a pose and a warp for each."""
