"""What `align_atlas` reads and writes."""
