"""Many sections at once: pairs, the poses and warps that agree with them all, and a consensus."""
