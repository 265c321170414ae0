"""jaxqn's line-search methods as optax transformations."""

from jaxqn.optax._aliases import lbfgs, quasi_newton, scale_by_lbfgs, scale_by_quasi_newton, value_only

__all__ = ["lbfgs", "quasi_newton", "scale_by_lbfgs", "scale_by_quasi_newton", "value_only"]
