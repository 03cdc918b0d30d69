"""The parts of `align_samples` that read samples and run their registrations."""
