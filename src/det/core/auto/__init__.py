"""The default, `levels="auto"`: search for the pose, run Algorithm 1 on patches, refine, and judge the result."""
