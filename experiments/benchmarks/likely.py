"""The likely outcomes of a chain, against a pruned search in NumPy."""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jopes
from experiments import ising
from experiments.benchmarks import checks, pruned, workloads
from experiments.benchmarks.report import Row, Settings, number
from experiments.benchmarks.workloads import Goal
from experiments.runtime import best

_KEYS, _PATIENCE = 9, 0.5


def _row(label: str, ours: float, theirs: float, more: str = "") -> Row:
    detail = f"{number(1e3 * ours)} and {number(1e3 * theirs)} ms{more}"
    return Row(label, theirs / ours, "×", detail)


def _searched(name: str, call: Callable[[], Any], listed: pruned.Listed, size: int) -> float:
    seconds, result = best(call, _PATIENCE)
    right = len(result) == size and np.allclose(result.probs, listed.probs[:size], 1e-9, 0)
    checks.require(result.certified and right, f"{name} differs from {pruned.NAME}")
    return seconds


def _explored(goal: Goal, keys: int) -> tuple[float, str]:
    """The mean over some keys, since now and then the first rounds fall short."""
    times, sizes = [], []
    for key in jax.random.split(workloads.key(), keys):
        seconds, result = best(lambda k=key: jopes.explore(goal.state, k, epsilon=goal.epsilon), 0)
        checks.require(result.unexplored <= goal.epsilon, "explore stops short of ε")
        times.append(seconds)
        sizes.append(len(result))
    checks.exploration(goal.state, result)
    return statistics.mean(times), f"; {number(statistics.mean(sizes))} outcomes"


def _rows(goal: Goal, keys: int) -> list[Row]:
    name, state, epsilon = goal
    tensors = workloads.right_canonical(state)
    theirs, listed = best(lambda: pruned.cover(tensors, epsilon), _PATIENCE)
    fewest = 1 + int((listed.probs.cumsum() < 1 - epsilon).sum())
    covered = _searched("cover", lambda: jopes.cover(state, epsilon), listed, fewest)
    explored, size = _explored(goal, keys)
    name = f"{name}, χ = {max(state.bond_dims)}"
    rows = [
        _row(f"{name}: explore over {pruned.NAME}", explored, theirs, size),
        _row("The same, cover", covered, theirs, f"; {fewest:,} outcomes"),
    ]

    one_pass, _ = best(lambda: pruned.above(tensors, listed.threshold), _PATIENCE)
    count, budget = len(listed.probs), 10**6
    for search, argument in ((jopes.above, listed.threshold), (jopes.top_k, count)):
        call = lambda f=search, x=argument: f(state, x, budget=budget)  # noqa: E731
        seconds = _searched(search.__name__, call, listed, count)
        rows.append(_row(f"The same, {search.__name__} over its last pass", seconds, one_pass))

    # A copy has arrays of its own, so nothing is remembered for it.
    raw = list(map(np.asarray, state.tensors))
    ours, _ = best(lambda: jopes.cover(jopes.MPS(raw), epsilon), _PATIENCE)
    gauging, _ = best(lambda: workloads.right_canonical(state), _PATIENCE)
    return [
        *rows,
        _row("The same, cover of a new state, gauging included", ours, theirs + gauging),
    ]


def rows(settings: Settings) -> list[Row]:
    if settings.quick:
        return _rows(workloads.ising_chain(settings, 64), 2)
    both = ising.even_chain(64, 0.5, 32)
    label = "Ising chain with both ordered sectors, 64 sites, g = 0.5, to ε = {}"
    return [
        *_rows(Goal(label.format(0.1), both, 0.1), _KEYS),
        *_rows(Goal(label.format(0.03), both, 0.03), 3),
        *_rows(workloads.ising_chain(settings, 64), _KEYS),
        *_rows(workloads.ising_chain(settings, 16), _KEYS),
        *_rows(workloads.gaussian(settings), _KEYS),
    ]
