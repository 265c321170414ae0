"""The problem, the driver, the stopping rule and the result."""
