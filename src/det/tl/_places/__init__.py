"""The table of samples and places: how it is summed, and how a comparison reads it."""
