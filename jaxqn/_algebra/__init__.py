"""Pytrees as vectors, stacks of them, and small matrices."""
