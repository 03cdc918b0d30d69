"""The default recipe for two slices, whole or in pieces."""
