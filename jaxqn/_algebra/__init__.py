"""Everything of length n, and the small tools that all layers share."""
