"""Every network, measurement, precision and sampler against one dense density matrix."""

import itertools
import os

import jax
import numpy as np
import pytest

import jopes
from tests import reference

KINDS = ["mps", "lptn", "ttn", "tto", "vector", "matrix"]
DTYPES = [np.complex128, np.float64, np.complex64, np.float32]
KEY = jax.random.key(0)


def _povms(rng, dims):
    return [
        reference.random_povm(rng, 2, 3, 2),
        None,
        reference.random_povm(rng, 2, 4, 1),
        None,
        None,
    ]


def _unitaries(rng, dims):
    return [reference.random_unitary(rng, dim) for dim in dims]


MEASUREMENTS = {
    "plain": lambda rng, dims: {},
    "subset": lambda rng, dims: {"sites": [3, 0, 1], "basis": "XZYYX"},
    "middle": lambda rng, dims: {"sites": [2]},
    "given": lambda rng, dims: {"given": {0: 1, 2: 0}, "basis": _unitaries(rng, dims)},
    "povm": lambda rng, dims: {"povm": _povms(rng, dims)},
    "combined": lambda rng, dims: {
        "sites": [4, 0, 1],
        "given": {2: 3},
        "basis": _unitaries(rng, dims),
        "povm": _povms(rng, dims),
    },
}


def _cases():
    """Each case compiles anew, so by default every network meets half of the measurements."""
    kinds = [*KINDS, "mpo"]  # other tests of KINDS build them from amplitudes
    if os.environ.get("JOPES_TEST_ALL"):
        return list(itertools.product(kinds, MEASUREMENTS, DTYPES))
    pairs = itertools.product(enumerate(kinds), enumerate(MEASUREMENTS))
    return [
        (k, m, DTYPES[(i + j // 2) % 4]) for (i, k), (j, m) in pairs if (i + i // 2 + j) % 2 == 0
    ]


def check_all_samplers(distribution, table, rtol, round_off=0):
    """`round_off` is the most that ghosts may leave unexplored."""

    def check(result):
        np.testing.assert_allclose(result.probs, reference.lookup(table, result.outcomes), rtol)

    assert distribution.dims == table.shape
    everything = reference.all_outcomes(table.shape)[table.ravel() > 1e-20]
    found = np.exp(jopes.log_prob(distribution, everything))
    np.testing.assert_allclose(found, reference.lookup(table, everything), rtol)

    # With a limit on the rounds they are walked, and without it flooded where that is possible.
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


def tolerance(dtype):
    return 1e-10 if np.finfo(dtype).bits == 64 else 1e-3


@pytest.mark.parametrize(("kind", "name", "dtype"), _cases())
def test_measurement(kind, name, dtype):
    rng = np.random.default_rng(1)
    state, rho = reference.random_network(kind, rng, dtype)
    options = MEASUREMENTS[name](rng, state.dims)
    table, condition = reference.probabilities(rho, state.dims, **options)
    distribution = jopes.measure(state, **options)
    np.testing.assert_allclose(distribution.prob_given, condition, tolerance(dtype))
    check_all_samplers(distribution, table, tolerance(dtype))


@pytest.mark.parametrize(
    ("kind", "dtype"), [("mps", np.complex128), ("mps", np.float32), ("vector", np.complex64)]
)
def test_pauli_strings(kind, dtype):
    state, _ = reference.random_network(kind, np.random.default_rng(2), dtype, dims=(2,) * 4)
    table = reference.pauli_probabilities(state.to_dense())
    check_all_samplers(jopes.pauli(state), table, tolerance(dtype))
