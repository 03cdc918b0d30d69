"""Points, poses, footprints, overlap, and local means over a tissue."""
