"""jaxqn behind the interfaces of `scipy.optimize` and `jax.scipy.optimize`."""

from jaxqn.scipy._curve_fit import curve_fit
from jaxqn.scipy._jax_minimize import minimize
from jaxqn.scipy._matrices import HessianUpdate
from jaxqn.scipy._method import method

__all__ = ["HessianUpdate", "curve_fit", "method", "minimize"]
