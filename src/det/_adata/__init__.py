"""The one place that reads from and writes to AnnData objects."""
