"""A solve outside `jit`: the solver in NumPy, until compiling pays."""
