"""Shots, counts and searches, beyond what the dense comparison covers."""

import jax
import numpy as np
import pytest
from scipy import stats

import jopes
from jopes import examples
from tests.support import reference

KEY = jax.random.key(0)
STATE = examples.random_mps(KEY, 10, 4)
TABLE = reference.born(STATE)


def test_shots_in_several_tiles_are_independent():
    shots = jopes.sample(STATE, KEY, 50_001)
    assert shots.outcomes.shape == (50_001, 10)
    assert shots.outcomes.dtype == np.int8
    reference.assert_law(TABLE, shots.outcomes)
    np.testing.assert_allclose(shots.probs, reference.lookup(TABLE, shots.outcomes), 1e-10)
    np.testing.assert_allclose(jopes.log_prob(STATE, shots.outcomes), shots.log_probs, 1e-10)


def test_locate_at_the_ends_skips_impossible_outcomes():
    located = jopes.locate(examples.w(3), [0, 0.5, np.nextafter(1, 0)])
    np.testing.assert_array_equal(located.outcomes, np.eye(3)[::-1])


def test_log_prob_of_any_batch_shape():
    logs = jopes.log_prob(examples.ghz(2), [[[0, 0], [0, 1]], [[1, 0], [1, 1]]])
    np.testing.assert_allclose(np.exp(logs), np.eye(2) / 2)
    assert np.isnan(jax.jit(jopes.log_prob)(examples.ghz(2), np.array([2, 0])))


def test_counts_have_the_multinomial_spread():
    state = examples.product([[1, 2], [1, 1], [3, 1]])
    table = reference.born(state).ravel()
    seen = np.zeros((300, 8))
    for row, key in zip(seen, jax.random.split(KEY, 300), strict=True):
        result = jopes.counts(state, key, 200)
        row[result.outcomes @ [4, 2, 1]] = result.counts
    score = ((seen - 200 * table) ** 2 / (200 * table)).sum()
    assert 1e-7 < stats.chi2.cdf(score, 300 * 7) < 1 - 1e-7


@pytest.mark.parametrize("double", [True, False])
def test_a_trillion_shots_of_w(double):
    with jax.enable_x64(double):
        result = jopes.counts(examples.w(100), KEY, 10**12)
    assert (len(result), result.counts.sum()) == (100, 10**12)
    np.testing.assert_allclose(result.counts, 10**10, 1e-4)


def test_counts_of_a_flat_state():
    result = jopes.counts(STATE, KEY, 3000)
    reference.assert_distinct(result.outcomes)
    reference.assert_law(TABLE.sum(axis=(0, 1, 2, 3, 4)), result.outcomes[:, 5:], result.counts)
    with pytest.raises(ValueError, match="max_outcomes=100"):
        jopes.counts(STATE, KEY, 10**9, max_outcomes=100)


def test_the_cutoff_of_a_tree_is_a_share_of_the_sum_at_its_last_site_too():
    sites = np.sqrt([[0.6, 0.4], [0.75, 0.25]])
    tree = jopes.TTN([np.outer(*sites)], [(0, 1)])
    assert sorted(jopes.counts(tree, KEY, 1000, cutoff=0.3).to_dict()) == ["00", "10"]
    assert list(jopes.explore(tree, KEY, cutoff=0.9).to_dict()) == ["00"]


def test_counts_with_a_cutoff_have_the_law_of_shots():
    law = np.ones(())
    for site in range(10):
        joint = TABLE.sum(axis=tuple(range(site + 1, 10)))
        kept = joint * (joint >= 0.3 * joint.sum(axis=-1, keepdims=True))
        law = law[..., None] * kept / kept.sum(axis=-1, keepdims=True)
    reference.assert_law(law, jopes.sample(STATE, KEY, 50_001, cutoff=0.3).outcomes)
    result = jopes.counts(STATE, KEY, 10**9, cutoff=0.3)
    reference.assert_law(law, result.outcomes, result.counts)
    np.testing.assert_allclose(result.probs, reference.lookup(TABLE, result.outcomes), 1e-10)


@pytest.mark.parametrize("k", [1, 30, 2000])
def test_top_k(k):
    top, ranked = jopes.top_k(STATE, k), np.append(np.sort(TABLE.ravel())[::-1], 0)
    assert top.certified
    np.testing.assert_allclose(top.probs, ranked[:-1][:k], 1e-10)
    assert top.bound >= ranked[len(top)] * (1 - 1e-10)


@pytest.mark.parametrize("threshold", [0.5, 0.003, 0])
def test_above(threshold):
    result = jopes.above(STATE, threshold)
    assert result.certified
    assert sorted(map(tuple, result.outcomes)) == sorted(map(tuple, np.argwhere(threshold < TABLE)))


def test_out_of_budget_the_bound_still_holds():
    for result in (jopes.top_k(STATE, 5, budget=2), jopes.above(STATE, 0.001, budget=4)):
        rest = TABLE.copy()
        rest[tuple(result.outcomes.T)] = 0
        assert len(result) > 0
        assert not result.certified
        assert result.bound >= rest.max()


def test_a_list_that_reaches_below_the_cutoff_is_not_certified():
    state = examples.decaying(10)
    assert not jopes.top_k(state, 200).certified
    assert jopes.top_k(state, 200, cutoff=0).certified
    result = jopes.above(state, 1e-60)
    assert len(result) == 199 and result.certified


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jopes.sample(STATE, KEY, -1), "shots"),
        (lambda: jopes.sample(STATE, KEY, 10**13), "would need"),
        (lambda: jopes.sample(STATE, 10, KEY), "shots|key"),
        (lambda: jopes.sample(np.ones(4), KEY, 1), "jopes.Dense"),
        (lambda: jopes.locate(STATE, [0.5, 1.0]), r"u must lie in \[0, 1\)"),
        (lambda: jopes.locate(STATE, [np.nan]), "u must lie"),
        (lambda: jopes.log_prob(STATE, [0, 1]), "shape"),
        (lambda: jopes.log_prob(STATE, [0] * 9 + [-1]), "-1 at site 9"),
        (lambda: jopes.log_prob(STATE, [0.5] * 10), "integers"),
        (lambda: jopes.counts(STATE, KEY, 0), "shots"),
        (lambda: jopes.top_k(STATE, 0), "k must"),
        (lambda: jopes.above(STATE, -0.1), "threshold"),
        (lambda: jopes.Explorer(capacity=0), "capacity"),
    ],
)
def test_senseless_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
