"""Searches for a step length. They see only scalars."""
