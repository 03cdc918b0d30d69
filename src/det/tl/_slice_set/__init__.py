"""What stacks and cohorts share: their arguments, the first pass over the slices, one basis, and the outputs."""
