"""Shots of ordinary questions, against the plain work that they should cost about as much as."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jopes
from experiments.benchmarks import checks, workloads
from experiments.benchmarks.report import Row, Settings, number
from experiments.benchmarks.workloads import key
from experiments.paper import logo
from experiments.runtime import best, timed

_READOUT_ERRORS = np.array([np.diag([0.98, 0.05]), np.diag([0.02, 0.95])])
_PATIENCE = 0.5


def _ratio(label: str, seconds: float, base: float) -> Row:
    detail = f"{number(1e3 * seconds)} and {number(1e3 * base)} ms"
    return Row(label, seconds / base, "×", detail)


def _shots(state: Any, count: int) -> Callable[[], Any]:
    return lambda: jopes.sample(state, key(), count).outcomes


def _both_ways(label: str, state: Any, count: int, base: float) -> list[Row]:
    """Without and with reading `log_probs`."""
    alone, outcomes = best(_shots(state, count), _PATIENCE)
    timed(lambda: jopes.sample(state, key(), 1).log_probs)  # which compiles
    whole, logs = timed(lambda: jopes.sample(state, key(), count).log_probs)
    checks.probabilities("sample", state, outcomes, np.exp(logs))
    return [
        _ratio(label, alone, base),
        _ratio("The same, with log_probs read", whole, base),
    ]


def _purified(sites: int, bond: int) -> jopes.LPTN:
    """A random chain of pairs of qubits, with one of each pair as the purification."""
    pairs = jopes.examples.random_mps(key(), sites, bond, dims=4)
    return jopes.LPTN([np.reshape(t, (len(t), 2, 2, -1)) for t in pairs.definition()[0]])


def _chains(settings: Settings) -> list[Row]:
    sites, bond, count = settings.size((64, 16, 8192), (8, 4, 64))
    state = workloads.random_chain(sites, bond)
    cases = [
        ("of every other site, over all sites", jopes.measure(state, sites=range(1, sites, 2))),
        ("with readout errors, over plain shots", jopes.measure(state, povm=_READOUT_ERRORS)),
        ("of an LPTN with purification legs of 2, over an MPS", _purified(sites, bond)),
    ]
    rows = []
    for name, asked in cases:
        label = f"Time of {count:,} shots {name}, {sites} sites, χ = {bond}"
        plain, _ = best(_shots(state, count), _PATIENCE)  # each time, as a machine's speed drifts
        rows += _both_ways(label, asked, count, plain)
    return rows


def _image(settings: Settings) -> list[Row]:
    side, counts = settings.size((600, (1000, 10_000, 100_000)), (24, (64,)))
    state = jopes.examples.frqi(np.asarray(logo.draw(side)))
    dense, _ = best(state.to_dense, _PATIENCE)
    name, rows = f"an FRQI image, χ = {max(state.bond_dims):,}, over to_dense", []
    for count in counts:
        rows += _both_ways(f"Time of {count:,} shots of {name}", state, count, dense)
    # A copy has arrays of its own, so nothing is remembered for it.
    first, _ = timed(_shots(jopes.MPS(state.tensors), counts[-1]))
    return [*rows, _ratio("The last shots on a new state, with its gauge and table", first, dense)]


def rows(settings: Settings) -> list[Row]:
    return _chains(settings) + _image(settings)
