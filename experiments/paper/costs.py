"""What OPES and independent shots each spend on the same job, after compiling, key by key."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypedDict

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.optimize import brentq

import jopes
from experiments import standard
from experiments.figures import OPES, SHOTS
from experiments.runtime import timed

_KEYS = 12
_MEASURES = ("draws", "contractions", "seconds")
# A call of fewer seconds is timed three times, and the least counts.
_SHORT = 0.05
_MANY_DRAWS = 2000


class Cost(TypedDict):
    """Each list has an entry for each key."""

    draws: list[float]
    contractions: list[float]
    seconds: list[float]
    # Not measured: the mean number of shots by theory, at the measured time for each.
    extrapolated: bool


# For each of the two methods, a cost for each job.
Costs = dict[str, list[Cost]]
Job = Callable[[PRNGKeyArray], Any]


class Run(NamedTuple):
    seconds: float
    # That of `explore`, and None for shots.
    history: Any


def keys(quick: bool, count: int = _KEYS) -> list[PRNGKeyArray]:
    return list(jax.random.split(jax.random.key(0), 2 if quick else count))


def _key_by_key(jobs: Sequence[Job], quick: bool) -> list[list[Run]]:
    """The runs of each job. The jobs take turns, so that a slow spell of the machine hits all."""
    repeats = []
    for job in jobs:
        _, warm = (timed(partial(job, jax.random.key(0)))[0] for _ in range(2))
        repeats.append(3 if warm < _SHORT else 1)
    runs: list[list[Run]] = [[] for _ in jobs]
    for key in keys(quick):
        for job, count, own in zip(jobs, repeats, runs, strict=True):
            seconds, results = zip(*(timed(partial(job, key)) for _ in range(count)), strict=True)
            own.append(Run(min(seconds), getattr(results[0], "history", None)))
    return runs


def _explored(runs: list[Run]) -> Cost:
    return Cost(
        draws=[int(run.history.draws[-1]) for run in runs],
        contractions=[int(run.history.contractions[-1]) for run in runs],
        seconds=[run.seconds for run in runs],
        extrapolated=False,
    )


def _shots(state: Any, shots: list[float], seconds: list[float], extrapolated: bool) -> Cost:
    contractions = [count * state.num_sites for count in shots]
    return Cost(draws=shots, contractions=contractions, seconds=seconds, extrapolated=extrapolated)


def _least(costs: list[Cost]) -> Cost:
    """For each measure, the alternative with the lowest mean."""
    least = {name: min((cost[name] for cost in costs), key=np.mean) for name in _MEASURES}
    return Cost(**least, extrapolated=False)


def fixed_draws(state: Any, counts: Sequence[int], quick: bool) -> Costs:
    """The cost of so many draws in one round, and of as many shots."""
    explore = [partial(jopes.explore, state, batch_size=n, max_rounds=1) for n in counts]
    sample = [partial(jopes.sample, state, shots=n) for n in counts]
    runs = _key_by_key(explore + sample, quick)
    shots = [
        _shots(state, [count] * len(own), [run.seconds for run in own], extrapolated=False)
        for count, own in zip(counts, runs[len(counts) :], strict=True)
    ]
    return {OPES: list(map(_explored, runs[: len(counts)])), SHOTS: shots}


def expected_shots(probs: Float[np.ndarray, " outcomes"], epsilon: float) -> float:
    """How many independent shots leave `epsilon` unexplored on average."""

    def excess(log_shots: float) -> float:
        return float(probs @ np.exp(math.exp(log_shots) * np.log1p(-probs))) - epsilon

    return math.exp(brentq(excess, -10, 100))


def _reached(state: Any, runs: list[list[standard.Progress]], epsilon: float) -> Cost | None:
    """None unless every key got there, since the lucky ones alone would flatter the method."""
    if any(run[-1].unexplored > epsilon for run in runs):
        return None
    firsts = [next(total for total in run if total.unexplored <= epsilon) for run in runs]
    shots, seconds, _ = map(list, zip(*firsts, strict=True))
    return _shots(state, shots, seconds, extrapolated=False)


def _extrapolated(state: Any, runs: list[list[standard.Progress]], epsilon: float) -> Cost:
    count = expected_shots(jopes.explore(state, jax.random.key(0), epsilon=0).probs, epsilon)
    seconds = [count * run[-1].seconds / run[-1].shots for run in runs]
    return _shots(state, [count] * len(runs), seconds, extrapolated=True)


def _opes_coverage(state: Any, epsilons: Sequence[float], quick: bool) -> list[Cost]:
    """With the default rounds, and with small ones that go less far beyond each epsilon."""
    default = [partial(jopes.explore, state, epsilon=epsilon) for epsilon in epsilons]
    draws = [job(jax.random.key(0)).history.draws[-1] for job in default]
    small = [
        partial(job, batch_size=16 if count < _MANY_DRAWS else 256)
        for job, count in zip(default, draws, strict=True)
    ]
    costs = list(map(_explored, _key_by_key(default if quick else default + small, quick)))
    return [_least(costs[k :: len(epsilons)]) for k in range(len(epsilons))]


def coverage(state: Any, epsilons: Sequence[float], quick: bool, limit: float = 1.0) -> Costs:
    """The cost of leaving at most each of `epsilons` unexplored.

    Small batches waste few draws and large ones run fast, so each method gets its best batch size
    for each figure. The shots of a key stop after `limit` seconds, and are extrapolated from there.
    """
    plans = [(256, 0.05)] if quick else [(16, limit / 4), (512, limit / 4), (8192, limit)]
    draws = [(standard.sampler(state, size), seconds) for size, seconds in plans]
    runs_by_plan = [
        [standard.cover(draw, key, min(epsilons), seconds) for key in keys(quick)]
        for draw, seconds in draws
    ]

    def shots(epsilon: float) -> Cost:
        reached = [cost for runs in runs_by_plan if (cost := _reached(state, runs, epsilon))]
        return _least(reached) if reached else _extrapolated(state, runs_by_plan[-1], epsilon)

    return {OPES: _opes_coverage(state, epsilons, quick), SHOTS: list(map(shots, epsilons))}
