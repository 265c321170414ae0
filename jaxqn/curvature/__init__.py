"""Quasi-Newton matrices as immutable pytrees."""
