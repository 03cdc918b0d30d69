"""A flat section in a volume: its plane, its bend within the plane, and the regions that it crosses."""
