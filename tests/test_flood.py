"""Floods against dense tables, with sizes so small that every kind of leg occurs."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jopes
from jopes import Status, examples
from jopes.distributions import merged
from jopes.distributions.measure import as_distribution
from jopes.runtime import memo, sizes, threads
from jopes.samplers.flood.draws import draw
from jopes.samplers.opes import opening
from jopes.samplers.search import meeting, pruning
from tests import reference, structured

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def small_legs(monkeypatch):
    for module, constants in [
        (merged, {"_MOST_OUTCOMES": 1, "_STAGES_TO_HALVE": 2}),
        (merged.chain, {"_WORDS_OF_THE_HEAD": 4, "_STAGES_IN_A_BLOCK": 2}),
        (sizes, {"_FLOOD_LANES": 64, "_FLOOD_TILE": 16, "_FLOOD_ROOM": 96}),
        (meeting, {"_GROUP": 4, "_PAIRINGS": 32}),
    ]:
        for name, value in constants.items():
            monkeypatch.setattr(module, name, value)
    memo._entries.clear()
    yield
    memo._entries.clear()


def peaked(dims, dtype, seed=0):
    rng, bonds = np.random.default_rng(seed), [1, *[3] * (len(dims) - 1), 1]
    return jopes.MPS(
        [
            (
                reference.normal(rng, (left, dim, right), dtype) * 0.4 ** np.arange(dim)[:, None]
            ).astype(dtype)
            for left, dim, right in zip(bonds, dims, bonds[1:], strict=False)
        ]
    )


def measured(name):
    """A distribution with a merged body, and its table."""
    dims = {"qutrits": (2, 3, 3, 2, 2, 3, 2, 3), "odd": (2,) * 11}.get(name, (2,) * 10)
    dtype = {"complex": np.complex128, "single": np.float32}.get(name, np.float64)
    options = {
        "given": {"given": {0: 1, 4: 0, 5: 1}, "basis": "XYZZYXZZYZ"},
        "front": {"sites": [6, 1, 0, 3, 2, 5, 4]},
    }.get(name, {})
    state = peaked(dims, dtype)
    if name == "symmetric":
        vector = structured.kron(
            *(structured.magnetisation(np.random.default_rng(k)).ravel() for k in (0, 1))
        )
        state = jopes.MPS.from_dense(vector)
    table = reference.born(state)
    if options:
        vector = np.asarray(state.to_dense())
        table, _ = reference.probabilities(np.outer(vector, vector.conj()), dims, **options)
    distribution = jopes.measure(state, **options)
    assert merged.merged_of(distribution).body is not None
    return distribution, table, 1e-3 if name == "single" else 1e-9


NAMES = ["odd", "complex", "single", "qutrits", "given", "front", "symmetric"]


def left_out(table, outcomes):
    rest = table.copy()
    rest[tuple(outcomes.T)] = 0
    return rest


@pytest.mark.parametrize("name", NAMES)
def test_searches_agree_with_the_table(name):
    distribution, table, rtol = measured(name)
    ranked = np.sort(table.ravel())[::-1]
    tails = ranked[::-1].cumsum()[::-1]
    for epsilon in (0.4, 0.03, 1e-4):
        size = (tails > epsilon).sum()
        threshold = 0.999 * ranked[size - 1]
        cover = jopes.cover(distribution, epsilon)
        np.testing.assert_allclose(cover.unexplored, tails[size], rtol, 1e-25)
        for result, count in [
            (cover, size),
            (jopes.top_k(distribution, size), size),
            (jopes.above(distribution, threshold), (ranked > threshold).sum()),
        ]:
            assert result.certified
            np.testing.assert_allclose(result.probs, ranked[:count], rtol)
            np.testing.assert_allclose(result.probs, reference.lookup(table, result.outcomes), rtol)
            assert left_out(table, result.outcomes).max() <= result.bound * (1 + rtol) + 1e-25


@pytest.mark.parametrize("name", ["odd", "complex", "qutrits", "given", "symmetric"])
@pytest.mark.parametrize("threshold", [0.01, 3e-4, 2e-5])
def test_both_kinds_of_pass_sum_what_they_leave_out(name, threshold):
    distribution, table, rtol = measured(name)
    one_way = pruning.prune(merged.merged_of(distribution), threshold, 10**6)
    both_ways = meeting.meet(merged.halves_of(distribution), threshold, 10**6)
    assert both_ways or table[table < threshold].sum() < 1e-5
    for found, _ in filter(None, (one_way, both_ways)):
        outcomes = found.likeliest(len(found.ranked))
        rest = left_out(table, outcomes)
        np.testing.assert_allclose(np.exp(found.ranked), reference.lookup(table, outcomes), rtol)
        np.testing.assert_allclose(np.exp(found.left_out.log_pruned), rest.sum(), rtol, 1e-25)
        assert (
            rest.max() <= np.exp(found.left_out.log_bound) * (1 + rtol) + 1e-25 < 1.01 * threshold
        )


@pytest.mark.parametrize("name", ["odd", "qutrits", "single"])
def test_each_path_is_drawn_with_its_chance_and_at_its_time(name):
    distribution, table, _ = measured(name)
    form, rng, paths = merged.merged_of(distribution), np.random.default_rng(0), table.sum(axis=-1)
    time, runs = 400.0, 150
    seen, early, firsts = np.zeros(paths.shape), np.zeros(paths.shape), []
    for _ in range(runs):
        drawn = draw(form, rng, time)
        seen[tuple(drawn.values[:, :-1].T)] += 1
        early[tuple(drawn.values[:, :-1].T)] += drawn.arrivals < time / 8
        firsts.append(drawn.values[drawn.arrivals.argmin(), :2])
    reference.assert_law(table.sum(axis=tuple(range(2, table.ndim))), np.array(firsts))
    for counts, span in ((seen, time), (early, time / 8)):
        chance = (1 - (1 - paths) * np.exp(-span * paths)).ravel()
        informative = np.flatnonzero(chance < 0.9)
        groups = np.array_split(informative[np.argsort(-chance[informative])][:240], 24)
        score = sum(
            (counts.flat[own].sum() - runs * chance[own].sum()) ** 2
            / (runs * chance[own] @ (1 - chance[own]))
            for own in groups
        )
        assert stats.chi2.sf(score, len(groups)) > 1e-7


@pytest.mark.parametrize("name", NAMES)
def test_an_opening_is_an_exploration_like_any_other(name, tmp_path):
    distribution, table, rtol = measured(name)
    result = jopes.explore(distribution, KEY, epsilon=0.05)
    assert result.history.contractions[0] > distribution.num_sites and result.unexplored <= 0.05
    np.testing.assert_allclose(result.probs, reference.lookup(table, result.outcomes), rtol)
    np.testing.assert_allclose(
        result.unexplored, left_out(table, result.outcomes).sum(), rtol, 1e-25
    )
    history = result.history
    np.testing.assert_allclose(history.coverage + np.exp(history.log_unexplored), 1, rtol)
    assert (np.diff([history.draws, history.outcomes, -history.log_unexplored]) > 0).all()
    assert (
        history.outcomes[-1] == len(result) and (history.log_unexplored[:-1] > np.log(0.05)).all()
    )

    in_steps = table.transpose(distribution.order)
    rights = reference.lookup(
        in_steps.cumsum().reshape(in_steps.shape), result.outcomes[:, distribution.order]
    )
    np.testing.assert_allclose(result.intervals()[:, 1], rights, atol=rtol)
    jopes.save(tmp_path / "run.npz", result)
    for earlier in (pickle.loads(pickle.dumps(result)), jopes.load(tmp_path / "run.npz")):
        np.testing.assert_allclose(earlier.log_unexplored, result.log_unexplored, rtol)
        if name in ("odd", "symmetric"):  # the others would each compile a walk
            whole = jopes.explore(distribution, KEY, epsilon=0, resume=earlier)
            reference.assert_distinct(whole.outcomes)
            assert (len(whole), whole.status) == ((table > 1e-25).sum(), Status.EXHAUSTED)


def test_an_opening_that_falls_short_is_walked_on(monkeypatch):
    distribution, table, _ = measured("odd")
    monkeypatch.setattr(opening, "_time_by_trials", lambda *_: (50.0, 0))
    result = jopes.explore(distribution, KEY, epsilon=0.01)
    reference.assert_distinct(result.outcomes)
    assert result.status is Status.EPSILON
    np.testing.assert_allclose(result.unexplored, left_out(table, result.outcomes).sum(), 1e-9)


def test_floods_do_not_depend_on_the_threads(monkeypatch):
    form = merged.merged_of(measured("odd")[0])
    many = draw(form, np.random.default_rng(0), 1e5)
    monkeypatch.setattr(threads, "_count", lambda: 1)
    np.testing.assert_array_equal(draw(form, np.random.default_rng(0), 1e5).arrivals, many.arrivals)
    assert len(many.legs) > 10


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_draws_on_a_flat_chain_stay_in_range(dtype):
    sites = 128 if dtype == np.float32 else 900
    form = merged.merged_of(as_distribution(examples.product(np.ones(2, dtype), sites)))
    drawn = draw(form, np.random.default_rng(0), 50.0)
    np.testing.assert_allclose(drawn.endings, 2.0**-sites, 1e-4)
    assert abs(drawn.values[:, -20:-1].mean() - 0.5) < 0.1
    np.testing.assert_allclose(drawn.open, 1, 1e-4)
