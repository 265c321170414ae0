"""Plain dense NumPy versions of the papers' formulas. They share no code with the library."""
