"""Compiling, vector kernels, threads, memory, progress, and the checks of options."""
