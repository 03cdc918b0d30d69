"""Statistics of aligned samples, place by place."""
