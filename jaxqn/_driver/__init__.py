"""The loop of a solve, its state, and what watches it."""
