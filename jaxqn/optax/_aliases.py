"""The public transformations: their arguments, and which part serves each."""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeAlias, cast

import jax.numpy as jnp
import optax
from jax import Array

from jaxqn._checks import static_integer
from jaxqn._methods import registry
from jaxqn._methods.bns import ScaledBNS
from jaxqn._methods.lbfgs import LBFGS
from jaxqn._steps.protocol import Method, Model
from jaxqn.optax._directions import UnscaledLBFGS
from jaxqn.optax._transformations import ModelOf, across_calls, search_free, searched

Linesearch: TypeAlias = Literal["wolfe"] | optax.GradientTransformation | None


def lbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int = 10,
    scale_init_precond: bool = True,
    linesearch: Linesearch = "wolfe",
) -> optax.GradientTransformationExtraArgs:
    """Compact L-BFGS, in the place of `optax.lbfgs`.

    Call it as `update(grad, state, params, value=value, grad=grad, value_fn=fun)`. Further keywords
    go to `value_fn` if it names them, and are otherwise ignored. With complex parameters, conjugate
    the first argument but not `grad=`.

    Args:
        learning_rate: A factor on −Hg, or a schedule of them. A search starts from that step.
        memory_size: The number of pairs that are kept.
        scale_init_precond: Whether H₀ is (sᵀy/yᵀy)·I of the newest pair, or I.
        linesearch: "wolfe" is the search of `jaxqn.minimize`. One of optax's searches will also
            do, and gets damped pairs. None takes the steps of `scale_by_lbfgs`, and needs no keywords.

    Example:
        >>> fun = lambda x: jnp.sum((x - 1) ** 2)
        >>> solver, x = jaxqn.optax.lbfgs(), jnp.zeros(2)
        >>> state = solver.init(x)
        >>> for _ in range(2):
        ...     value, grad = jax.value_and_grad(fun)(x)
        ...     updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(3))
        [1. 1.]
    """
    return _transformation(_lbfgs_model(memory_size, scale_init_precond), learning_rate, linesearch)


def quasi_newton(
    method: str | Method = "auto", learning_rate: optax.ScalarOrSchedule | None = None, linesearch: Linesearch = "wolfe"
) -> optax.GradientTransformationExtraArgs:
    """Any line-search method of `jaxqn.minimize`, with the form and the other arguments of `lbfgs`.

    Args:
        method: A name or an object, as in `jaxqn.minimize`; any but "lsr1". "sr1" needs the Wolfe search.
    """
    return _transformation(_model(method, has_search=linesearch == "wolfe"), learning_rate, linesearch)


def value_only(method: str | Method = "auto") -> optax.GradientTransformationExtraArgs:
    """A method whose Wolfe search runs across calls, for an ordinary full-batch training loop.

    Call it as `update(grad, state, params, value=value)`. Each call judges one evaluation and gives
    the step to the next trial point, so the loss may rise from one call to the next.
    `optax.tree.get(state, "best_params")` is the point with the least value so far, which is
    `"best_value"`. The loss must be the same function in every call: no minibatches, no dropout.

    Args:
        method: A name or an object, as in `jaxqn.minimize`; any but "lsr1".
    """
    return across_calls(_model(method))


def scale_by_lbfgs(memory_size: int = 10, scale_init_precond: bool = True) -> optax.GradientTransformation:
    """`scale_by_quasi_newton` for L-BFGS, in the place of `optax.scale_by_lbfgs`. See `lbfgs` for the arguments."""
    return search_free(_lbfgs_model(memory_size, scale_init_precond), _schedule(-1), limited=True)


def scale_by_quasi_newton(method: str | Method = "auto") -> optax.GradientTransformation:
    """Turn g into Hg, with no search. Follow it with a negative factor, such as `optax.scale_by_learning_rate`.

    H learns from the changes in `params` and in the updates that it is given. Where sᵀy < 0.2·sᵀBs,
    y is moved towards Bs until that bound holds (Powell's damping), so gᵀHg > 0 whatever the
    gradients are. One that is zero or not finite gives zero, and leaves H as it is.

    Hg is cut to a radius, which starts at 1 and adapts to the steps.

    Args:
        method: A name or an object, as in `jaxqn.minimize`; any but "sr1" and "lsr1".
    """
    return search_free(_model(method, has_search=False), _schedule(-1), limited=True)


def _schedule(learning_rate: Any) -> Callable[[Array], Any]:
    if callable(learning_rate):
        return learning_rate
    if isinstance(learning_rate, str | Method) or jnp.ndim(0 if learning_rate is None else learning_rate):
        raise TypeError(f"`learning_rate` must be a scalar, a schedule or None, not {learning_rate!r}.")
    return lambda count: 1 if learning_rate is None else learning_rate


def _transformation(
    model_of: ModelOf, learning_rate: Any, linesearch: Linesearch
) -> optax.GradientTransformationExtraArgs:
    rate = _schedule(learning_rate)
    if linesearch == "wolfe":
        return searched(model_of, rate)
    if linesearch is not None and not isinstance(linesearch, optax.GradientTransformation):
        raise TypeError(
            "`linesearch` must be 'wolfe', None, or a transformation such as "
            f"optax.scale_by_backtracking_linesearch(20), not {linesearch!r}."
        )
    steps = search_free(model_of, rate, limited=linesearch is None)
    return optax.with_extra_args_support(steps) if linesearch is None else optax.chain(steps, linesearch)


def _lbfgs_model(memory_size: int, scale_init_precond: bool) -> ModelOf:
    advice = "With optax.inject_hyperparams, pass static_args='memory_size'."
    options = LBFGS(static_integer("memory_size", memory_size, advice=advice))
    return _model(options) if scale_init_precond else functools.partial(UnscaledLBFGS, options)


def _model(method: str | Method, has_search: bool = True) -> ModelOf:
    # A saved optax state does not name its method, so here "auto" can never change.
    options = ScaledBNS() if registry.is_auto(method) else registry.options_of(method)
    entry = registry.entry_of(options)
    if not issubclass(entry.algorithm, Model):
        raise ValueError(
            f"`method` {entry.name!r} has a trust region in place of a line search. Use it in jaxqn.minimize."
        )
    if not (has_search or entry.is_definite):
        raise ValueError(
            f"`method` {method!r} has a model that may be indefinite, so it needs the Wolfe search. "
            "Use linesearch='wolfe', or a definite method such as 'lbfgs' or 'bfgs'."
        )
    return cast(ModelOf, functools.partial(registry.algorithm_of, options))
