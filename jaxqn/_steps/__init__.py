"""Ways to turn a curvature model into trial points."""
