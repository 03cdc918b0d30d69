"""What `align_spatialdata` and `warp_spatialdata` share."""
