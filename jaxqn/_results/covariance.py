"""What `covariance` returns."""

import jax
import numpy as np
from jax import Array

from jaxqn._algebra.record import Record, static
from jaxqn._algebra.skeleton import PyTree, Skeleton

# Beyond this many rows, a table shows its first and last.
MOST_ROWS = 60


class Covariance(Record):
    """An immutable pytree, which prints as a table of name, value and standard error.

    Attributes:
        matrix: The covariance, in the order of `ravel_pytree(x)`. A complex entry has two rows, the real part first.
        correlation: The matrix divided by the standard errors. It is 0 off the diagonal for an entry that is
            fixed, and NaN there for one that the data do not determine.
    """

    _skeleton: Skeleton = static()
    _x: list[Array]
    _stderr: list[Array]
    matrix: Array
    correlation: Array

    @property
    def stderr(self) -> PyTree:
        """Shaped like x. It is 0 for an entry on its bound, and infinite for one that the data do not determine."""
        return self._skeleton.fill(self._stderr, with_fixed=False)

    def __repr__(self) -> str:
        if isinstance(self.matrix, jax.core.Tracer) or np.ndim(self.matrix) != 2:
            return f"Covariance(stderr={self.stderr})"
        paths = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(self.stderr))
        rows = [
            (f"x{path}{list(index) or ''}", f"{value[index]:.6g}", f"{error[index]:.3g}")
            for path, value, error in zip(paths, *jax.device_get((self._x, self._stderr)), strict=True)
            for index in np.ndindex(value.shape)
        ]
        if len(rows) > MOST_ROWS:
            rows[MOST_ROWS // 2 : -MOST_ROWS // 2] = [("...", "...", "...")]
        rows.insert(0, ("name", "value", "error"))
        a, b, c = (max(map(len, column)) for column in zip(*rows, strict=True))
        return "\n".join(f"{name:<{a}}  {value:>{b}}  {error:>{c}}" for name, value, error in rows)
