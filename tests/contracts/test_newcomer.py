"""What a newcomer types either works, or gets a message that says what to type."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopes
from jopes import examples
from jopes.estimators.estimate import Estimate
from tests.support import reference

KEY = jax.random.key(0)
STATE = examples.random_mps(KEY, 4, 2, dtype=float)
TABLE = reference.born(STATE)


@pytest.mark.parametrize("dims", [(2, 2, 2, 2), (12, 3)])
def test_log_prob_takes_what_results_write(dims, tmp_path):
    state = examples.random_mps(KEY, len(dims), 2, dims=dims, dtype=float)
    result = jopes.explore(state, KEY)
    found = result.to_dict()
    np.savetxt(tmp_path / "outcomes.txt", result.outcomes)
    floats = np.loadtxt(tmp_path / "outcomes.txt")
    kets = np.array([f"|{label}>" for label in found], object)
    for outcomes in (found, found.keys(), list(found), np.array(list(found)), kets, floats):
        np.testing.assert_allclose(jopes.log_prob(state, outcomes), result.log_probs)
    np.testing.assert_allclose(jopes.log_prob(state, next(iter(found))), result.log_probs[0])


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [(["010"], "'010', which is not 4 digits"), ("01a0", "not 4 digits"), ("0120", "2 at site 2")],
)
def test_wrong_labels_are_named(outcomes, message):
    with pytest.raises(ValueError, match=message):
        jopes.log_prob(STATE, outcomes)


def test_one_letter_is_the_basis_of_all_sites():
    vector = np.asarray(STATE.to_dense())
    table, _ = reference.probabilities(np.outer(vector, vector), STATE.dims, basis="XXXX")
    found = jopes.log_prob(jopes.measure(STATE, basis="X"), "0110")
    np.testing.assert_allclose(np.exp(found), table[0, 1, 1, 0])


@pytest.mark.parametrize("draw", [jopes.sample, jopes.counts])
def test_a_missing_key_is_named(draw):
    with pytest.raises(TypeError, match="key is missing"):
        draw(STATE, 10)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_keys_of_another_generator(make):
    key = make(0, impl="rbg")
    reference.assert_law(TABLE, jopes.sample(STATE, key, 3000).outcomes)
    assert len(jopes.explore(STATE, key)) == 16


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: x == "0100", "as a string"),
        (lambda x: 1.0 if x[0] == "1" else 0.0, "as a string"),
        (lambda x: "".join(map(str, x)).count("1"), "as a string"),
        (lambda x: x[3] * x[4], "index 4 of 4"),
        (lambda x: jnp.cos(x)[-5], "index -5 of 4"),
        (lambda x: x @ x[np.arange(4) + 1], "index 4 of 4"),
        (lambda x: np.cos(x), "jax.numpy"),
        (lambda x: math.cos(x[0]), "jax.numpy"),
        (lambda x: 1 if x[0] else 0, "jax.numpy"),
        (lambda x: [0.5, 2][x[0]], "jax.numpy"),
        (lambda x: x[x > 0].size, "jax.numpy"),
    ],
)
def test_mistakes_in_f_are_named(f, message):
    with pytest.raises((TypeError, IndexError), match=message):
        jopes.expectation(STATE, f, KEY, budget=64)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 1.5,
        lambda x: len(x),
        lambda x: jnp.ones_like(x).sum(),
        lambda x: x[-1] * x[2:9].sum(dtype=x.dtype),
        lambda x: jnp.take(x, jnp.arange(6), mode="clip").sum(),
        lambda x: jnp.array([2.0, 3.0])[x].sum(),
        lambda x: jax.lax.scan(lambda total, i: (total + x[i], None), 0, jnp.arange(4))[0],
    ],
)
def test_sound_functions_pass(f):
    exact = TABLE.ravel() @ np.asarray(jax.vmap(f)(reference.all_outcomes(STATE.dims)))
    np.testing.assert_allclose(float(jopes.expectation(STATE, f, KEY, budget=64)), exact)


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (1.23456789, 0.0123, "1.235 ± 0.012"),
        (287.654, 0.8, "287.65 ± 0.80"),
        (-1e-5, 0.0996, "0.00 ± 0.10"),
        (1.234567e-30, 2e-33, "1.2346e-30 ± 2.0e-33"),
        (0.25, 0.0, "0.25 ± 0"),
        (1.23456 - 0.5j, 0.01, "(1.235-0.500j) ± 0.010"),
        ([1.2345, 20.0], [0.1, 3.0], "[1.23 ± 0.10, 20.0 ± 3.0]"),
    ],
)
def test_an_estimate_prints_the_digits_that_it_has(value, stderr, text):
    assert repr(Estimate(jnp.array(value), jnp.array(stderr), jnp.zeros(()))) == f"Estimate({text})"
