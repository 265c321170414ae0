"""The parts of SQP against dense NumPy: its matrix, and its quadratic program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Vector
from jaxqn._sqp.subproblem import Answer, QuadraticProgram, interior_point, joined, parts, solve_program
from jaxqn.curvature._diagonal_bfgs import DampedBFGS
from tests.reference.updates import bfgs

pytestmark = pytest.mark.float64

N, MEMORY, EQUALITIES, T = 6, 3, 2, 5


def vector(array):
    return Vector((jnp.asarray(array),))


def dense(B):
    U, V = np.split(np.asarray(B.unrolled().blocks[0]), 2)
    return (np.eye(N) + U.T @ U - V.T @ V) / np.outer(*2 * [B.units.blocks[0]])


@pytest.mark.parametrize("learns_units", [False, True])
def test_the_matrix_is_damped_bfgs_over_its_window(learns_units):
    random, space = np.random.default_rng(0), Space.of(np.zeros(N))
    B, pairs, damped = DampedBFGS.empty(vector(np.zeros(N)), MEMORY)._replace(sigma=jnp.array(2.0)), [], 0
    for sign in (1, 1, -1, 1, -1, 1, 1):
        s = random.normal(size=N)
        y, Bs = sign * np.geomspace(1, 30, N) * s, dense(B) @ s
        B = B.learnt(vector(s), vector(y), vector(Bs), jnp.array(True), vector(np.ones(N)), learns_units)
        if s @ y < 0.2 * s @ Bs:
            theta = 0.8 * s @ Bs / (s @ Bs - s @ y)
            y, damped = theta * y + (1 - theta) * Bs, damped + 1
        pairs.append((s, y))
        diagonal = np.asarray(B.diagonal.blocks[0])
        first = np.diag(s @ y / (s @ (s / diagonal)) / diagonal)
        expected = functools.reduce(lambda B, pair: bfgs(B, *pair), pairs[-MEMORY:], first)
        assert_allclose(dense(B), expected, rtol=1e-8, atol=1e-10)
        assert_allclose(expected @ B.inverse(space).apply(vector(y)).blocks[0], y, rtol=1e-8)
    assert damped >= 2 and np.any(diagonal != 1) == learns_units


def random_program(seed):
    """Some have a row twice, a fixed variable, or a price so low that a constraint stays violated."""
    random = np.random.default_rng(seed)
    A, U, V = random.normal(size=(T, N)), random.normal(size=(MEMORY, N)), random.normal(size=(MEMORY, N))
    g, c, lower, upper = 3 * random.normal(size=N), random.normal(size=T), -random.random(N), 2 * random.random(N)
    if seed % 3 == 0:
        A[-1], c[-1], lower[0], upper[0] = A[-2], c[-2], 0, 0
    A, V = A / np.linalg.norm(A, axis=1, keepdims=True), 0.9 * V / np.linalg.norm(V, 2)
    return A, U, V, g, c, lower, upper, np.full(T, 10.0 ** (seed % 4))


@jax.jit
def solved(A, U, V, g, c, lower, upper, price):
    least = jnp.where(np.arange(T) < EQUALITIES, -price, 0)
    box = joined(vector(lower), least), joined(vector(upper), price)
    program, zero = QuadraticProgram(Rows((jnp.vstack([A, U, V]),)), vector(g), c, 0 * c, *box), box[0].zeros_like()
    answer = solve_program(program, Answer(zero, zero, jnp.array(False)), jnp.array(True))
    inner, _ = interior_point(program, zero, jnp.array(True))
    return [parts(w)[0].blocks[0] for w in (answer.w, inner)], parts(answer.w)[1], answer.is_exact


def test_the_program_is_solved_from_a_guess_and_from_the_interior():
    capped = exact = 0
    for seed in range(40):
        A, U, V, g, c, lower, upper, price = data = random_program(seed)
        (d, inner), y, is_exact = solved(*data)
        assert_allclose(inner, d, atol=3e-3)
        # The program is convex, so its KKT conditions prove the answer.
        least = np.where(np.arange(T) < EQUALITIES, -price, 0)
        assert_allclose(np.clip(y - (A @ d + c), least, price), y, atol=1e-5)
        gradient = (np.eye(N) + U.T @ U - V.T @ V) @ d + g - A.T @ y
        assert_allclose(np.clip(d - gradient, lower, upper), d, atol=1e-5)
        capped, exact = capped + np.any(np.abs(y) == price), exact + is_exact
    assert 5 < capped < 40 and exact >= 38
