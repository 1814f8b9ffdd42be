"""The fewest outcomes that reach a coverage, against closed forms and dense tables."""

import math

import jax
import numpy as np
import pytest

import jopes
from jopes import Status, examples
from tests.support import reference, structured
from tests.support.structured import in_random_gauge

KEY = jax.random.key(0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_long_product_state_is_covered_by_its_fewest_flips(dtype):
    sites, flip = 64, 0.01
    state = examples.product(np.sqrt([1 - flip, flip]).astype(dtype), sites)
    each = flip ** np.arange(sites + 1) * (1 - flip) ** np.arange(sites, -1, -1)
    beyond_two = sum(math.comb(sites, k) * each[k] for k in range(3, sites + 1))
    result = jopes.cover(state, beyond_two - 99.5 * each[3])
    assert (result.status, result.certified) == (Status.EPSILON, True)
    flips = result.outcomes.sum(axis=1)
    assert np.bincount(flips)[:3].tolist() == [1, 64, 2016] and abs(len(result) - 2181) <= 1
    reference.assert_distinct(result.outcomes)
    rtol = 1e-11 if dtype == np.float64 else 1e-4
    np.testing.assert_allclose(result.probs, each[flips], rtol)
    np.testing.assert_allclose(result.unexplored, beyond_two - (flips == 3).sum() * each[3], rtol)


def test_the_unexplored_mass_is_right_far_below_round_off():
    result = jopes.cover(examples.decaying(10), 1e-100, cutoff=0)
    assert (len(result), result.certified) == (333, True)
    np.testing.assert_allclose(result.log_unexplored, -333 * np.log(2), 1e-13)
    long = jopes.cover(examples.product(np.array([1, 1e-10]), 200), 1e-15)
    assert len(long) == 1 and long.certified
    np.testing.assert_allclose(long.unexplored, 200e-20, 1e-9)


def test_an_epsilon_below_what_the_cutoff_hides():
    with pytest.warns(UserWarning, match="cutoff hides"):
        result = jopes.cover(examples.decaying(10), 1e-100)
    assert (result.status, result.certified) == (Status.CUTOFF, False)
    assert "cutoff" in result.remedy
    np.testing.assert_allclose(result.log_unexplored, -128 * np.log(2))


def test_with_epsilon_zero_all_outcomes_and_no_ghosts():
    ghz = jopes.cover(examples.ghz(2000), 0)
    assert (len(ghz), ghz.unexplored, ghz.status) == (2, 0, Status.EXHAUSTED)
    w = jopes.cover(in_random_gauge(examples.w(8), np.random.default_rng(0)), 0)
    assert (len(w), w.status, w.certified) == (8, Status.EXHAUSTED, True)
    assert 0 < w.unexplored < 1e-27


@pytest.mark.parametrize("kind", ["mps", "lptn", "ttn", "vector"])
def test_any_budget_gives_a_true_account(kind):
    rng, statuses = np.random.default_rng(0), set()
    for _ in range(30):
        vector = 10 ** (-2 * rng.random([2] * 4)) * rng.choice([-1, 0, 1], [2] * 4)
        vector[0, 0, 0, 0] = 1
        table, epsilon = vector**2 / (vector**2).sum(), 10 ** (-3 * rng.random())
        state = structured.network(kind, vector, rng)
        result = jopes.cover(state, epsilon, budget=int(rng.integers(1, 8)))
        rest = table.copy()
        rest[tuple(result.outcomes.T)] = 0
        np.testing.assert_allclose(result.unexplored, rest.sum(), 1e-8, 1e-13)
        assert rest.max() <= result.bound + 1e-13
        assert (result.status is Status.BUDGET) == (rest.sum() > epsilon)
        assert result.certified != ("budget" in result.remedy)
        if result.certified:
            assert len(result) == (np.sort(table.ravel()).cumsum() > epsilon).sum()
        statuses.add(result.status)
    assert {Status.BUDGET, Status.EPSILON} <= statuses


def test_a_flat_state_returns_what_the_budget_found():
    result = jopes.cover(examples.random_mps(KEY, 60, 2, dtype=float), 0.5, budget=300)
    assert (result.status, result.certified, len(result)) == (Status.BUDGET, False, 600)
    assert "budget ran out" in repr(result)
    np.testing.assert_allclose(result.unexplored + result.coverage, 1)


@pytest.mark.parametrize(
    "options",
    [{"epsilon": -1}, {"epsilon": 1}, {"epsilon": np.nan}, {"budget": 0}, {"cutoff": 2}],
)
def test_senseless_arguments_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        jopes.cover(examples.ghz(3), **{"epsilon": 0.1, **options})


def test_under_jit_it_points_to_explorer():
    with pytest.raises(TypeError, match="Explorer"):
        jax.jit(lambda state: jopes.cover(state, 0.1))(examples.ghz(3))


def test_a_long_chain_that_is_all_but_covered_knows_how_little_is_left():
    exhausted = jopes.cover(examples.w(40), 1e-3)
    assert (len(exhausted), exhausted.status, exhausted.unexplored) == (40, "exhausted", 0)
    peak = jopes.cover(examples.product([1, 1e-7], 40), 1e-3)
    assert len(peak) == 1 and peak.unexplored == pytest.approx(40e-14, rel=1e-9, abs=0)
