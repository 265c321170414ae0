"""When a solve has converged, and what it does when it cannot go on."""
