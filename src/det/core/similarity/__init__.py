"""How alike two places are: by shared features, by separate ones, or by position alone."""
