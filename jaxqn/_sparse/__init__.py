"""Jacobians with a pattern: finding it, forming them by a few products, and solving with them."""
