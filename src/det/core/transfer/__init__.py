"""Labels and values across an alignment."""
