"""Images and polygons through a transform."""
