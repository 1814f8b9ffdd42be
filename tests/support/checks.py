"""Hold the samplers against a dense table of probabilities."""

import jax
import numpy as np

import jopes
from tests.support import reference

KINDS = ["mps", "lptn", "ttn", "tto", "vector", "matrix"]


KEY = jax.random.key(0)


def check_all_samplers(distribution, table, rtol, round_off=0):
    """`round_off` is the most that ghosts may leave unexplored."""

    def check(result):
        np.testing.assert_allclose(result.probs, reference.lookup(table, result.outcomes), rtol)

    assert distribution.dims == table.shape
    everything = reference.all_outcomes(table.shape)[table.ravel() > 1e-20]
    found = np.exp(jopes.log_prob(distribution, everything))
    np.testing.assert_allclose(found, reference.lookup(table, everything), rtol)

    # With a limit on the rounds they are walked, and without it drawn from a table if there is one.
    for rounds in (1000, None):
        explored = jopes.explore(distribution, KEY, epsilon=0, max_rounds=rounds)
        check(explored)
        reference.assert_distinct(explored.outcomes)
        assert len(explored) == len(everything)
        assert explored.unexplored <= round_off
        assert explored.status == "exhausted"

    ends = np.cumsum(table.transpose(distribution.order)).reshape(
        table.transpose(distribution.order).shape
    )
    rights = reference.lookup(ends, explored.outcomes[:, distribution.order])
    expected = np.column_stack([rights - explored.probs, rights])
    np.testing.assert_allclose(explored.intervals(), expected, atol=rtol)
    wide = explored.probs > 1e-4
    located = jopes.locate(distribution, expected[wide].mean(axis=1))
    np.testing.assert_array_equal(located.outcomes, explored.outcomes[wide])

    shots = jopes.sample(distribution, KEY, 4000)
    check(shots)
    reference.assert_law(table, shots.outcomes)

    histogram = jopes.counts(distribution, KEY, 10**7)
    check(histogram)
    assert histogram.counts.sum() == 10**7
    reference.assert_law(table, histogram.outcomes, histogram.counts)

    ranked = np.sort(table.ravel())[::-1]
    for cutoff in (None, 0):  # likewise, a cutoff of the caller's means a walk
        top = jopes.top_k(distribution, 2, cutoff=cutoff)
        cover = jopes.cover(distribution, 0.123, cutoff=cutoff)
        for result, size in ((top, 2), (cover, 1 + (ranked.cumsum() < 0.877).sum())):
            check(result)
            assert result.certified
            np.testing.assert_allclose(result.probs, ranked[:size], rtol)
        np.testing.assert_allclose(cover.unexplored, ranked[len(cover) :].sum(), rtol, round_off)


def left_out(table, result):
    rest = table.copy()
    rest[tuple(np.asarray(result.outcomes).T)] = 0
    return rest
