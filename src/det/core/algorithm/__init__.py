"""The paper: Algorithm 1, its steps, sampling and the hierarchy."""
