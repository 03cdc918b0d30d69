"""The default's first step: both slices, normalised and pooled."""
