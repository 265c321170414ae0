"""The Wolfe search on scalar functions."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest

from jaxqn._steps.wolfe import MAX_TRIALS, Bracket, Noise, Wolfe

pytestmark = pytest.mark.float64

WEAK, STRONG = Wolfe(), Wolfe(c2=0.1, strong=True)


class Outcome(NamedTuple):
    step: float | None  # None if the search failed
    trials: list[float]


@functools.partial(jax.jit, static_argnums=0)
def told(wolfe, bracket, value, slope, f):
    noise = Noise.of(f, abs(f), float(np.finfo(f.dtype).eps))
    return wolfe.accepts(bracket, value, slope, noise), *wolfe.refine(bracket, value, slope, noise)


def search(phi, wolfe=WEAK, cap=None, dtype=np.float64):
    """`phi` gives the value and the slope at a step."""
    f, slope0 = map(dtype, phi(0.0))
    bracket, trials = Bracket.start(slope0, dtype(0), np.inf if cap is None else cap), []
    for _ in range(MAX_TRIALS + 1):
        assert bracket.step.dtype == dtype
        trials.append(float(bracket.step))
        with np.errstate(all="ignore"):
            value, slope = map(dtype, phi(np.float64(trials[-1])))
        accepted, bracket, failed = told(wolfe, bracket, value - f, slope, f)
        if accepted or failed:
            return Outcome(trials[-1] if accepted else None, trials)
    raise AssertionError("The search did not end.")


def parabola(least, offset=0.0):
    return lambda t: (offset + (t / least - 1) ** 2, 2 * (t / least - 1) / least)


SHAPES = {
    "parabola": parabola(1),
    "quartic": lambda t: (t**4 / 4 - t, t**3 - 1),
    "exponential": lambda t: (np.exp(t) - 3 * t, np.exp(t) - 3),
    "rational": lambda t: (-t / (t * t + 2), (t * t - 2) / (t * t + 2) ** 2),
    "barrier": lambda t: (-np.log(2 - t) - t, 1 / (2 - t) - 1),
    "hyperbola": lambda t: (np.hypot(t - 1, 0.3), (t - 1) / np.hypot(t - 1, 0.3)),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("wolfe", [WEAK, STRONG], ids=["weak", "strong"])
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_step_meets_the_conditions_at_any_scale(shape, wolfe, dtype):
    for scale in np.geomspace(1.3e-4, 1.3e6, 11):
        step, trials = search(lambda t, c=scale: (shape(c * t)[0], c * shape(c * t)[1]), wolfe, dtype=dtype)
        (f, slope0), (value, slope) = shape(0.0), shape(scale * step)
        assert value <= f + wolfe.c1 * scale * step * slope0
        assert slope >= wolfe.c2 * slope0
        assert len(trials) <= 20


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_strong_condition_rejects_a_step_that_the_weak_one_takes(shape):
    stretched = lambda t: (shape(1.5 * t)[0], 1.5 * shape(1.5 * t)[1])
    step = search(stretched, Wolfe(c2=0.02, strong=True)).step
    assert search(stretched).step == 1
    assert step != 1 and abs(stretched(step)[1]) <= -0.02 * stretched(0.0)[1]


@pytest.mark.parametrize("least", [1e-5, 0.3, 5])
def test_one_fit_finds_the_minimiser_of_a_parabola(least):
    assert search(parabola(least), STRONG).trials == pytest.approx([1, least], rel=1e-9)


def test_one_fit_finds_the_minimiser_of_a_cubic():
    assert search(lambda t: (t**3 + 2 * t * t - t, 3 * t * t + 4 * t - 1)).trials == pytest.approx(
        [1, (np.sqrt(7) - 2) / 3]
    )


def test_a_step_grows_by_a_bounded_factor():
    assert search(parabola(5000)).trials == pytest.approx([1, 10, 100, 1000])


@pytest.mark.parametrize(("cap", "trials"), [(0.25, [0.25]), (30, [1, 10, 30])])
def test_the_search_ends_at_its_cap(cap, trials):
    assert search(parabola(5000), cap=cap) == (cap, trials)


@pytest.mark.parametrize("beyond", [(np.nan, np.nan), (np.inf, 1), (-np.inf, 1), (-1, np.nan)], ids=str)
def test_a_trial_that_is_not_finite_is_never_accepted(beyond):
    step, trials = search(lambda t: parabola(1e-12)(t) if t < 1.5e-12 else beyond)
    assert 1e-13 <= step < 1.5e-12
    assert len(trials) <= 12


def test_slopes_decide_where_the_values_are_lost_in_rounding():
    assert search(parabola(0.2, offset=1e20), STRONG).trials == pytest.approx([1, 0.2])


def test_the_strong_search_ends_at_a_kink():
    step, trials = search(lambda t: (abs(t - 0.3), np.sign(t - 0.3)), STRONG)
    assert 0.3 <= step < 0.33
    assert len(trials) <= 12


def test_a_cliff_returns_the_best_trial():
    step, trials = search(lambda t: (-t, -1) if t < 0.5 else (np.nan, np.nan))
    assert step == max(t for t in trials if t < 0.5)
    assert step > 0.49


@pytest.mark.parametrize("phi", [lambda t: (1 + t, -1), lambda t: (np.nan if t else 1, -1)], ids=["wrong slope", "nan"])
def test_the_search_fails_if_f_never_falls(phi):
    assert search(phi).step is None
