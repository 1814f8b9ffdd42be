"""What OPES and the standard sampler each spend on the same job, after compiling."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, TypedDict

import jax
import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

import jopes
from experiments import standard
from experiments.runtime import best

_PATIENCE = 0.2


class Cost(TypedDict):
    draws: float
    contractions: float
    seconds: float
    # Not measured: the mean number of shots by theory, at the measured time for each.
    extrapolated: bool


# For "OPES" and "standard", a cost for each job.
Costs = dict[str, list[Cost]]


def _explore(state: Any, **options: Any) -> Cost:
    seconds, result = best(partial(jopes.explore, state, jax.random.key(0), **options), _PATIENCE)
    draws, contractions = int(result.history.draws[-1]), int(result.history.contractions[-1])
    return Cost(draws=draws, contractions=contractions, seconds=seconds, extrapolated=False)


def _shots(state: Any, shots: float, seconds: float, extrapolated: bool = False) -> Cost:
    contractions = shots * state.num_sites
    return Cost(draws=shots, contractions=contractions, seconds=seconds, extrapolated=extrapolated)


def _least(costs: list[Cost]) -> Cost:
    least = {name: min(cost[name] for cost in costs) for name in Cost.__annotations__}
    return Cost(**least)


def fixed_draws(state: Any, counts: Sequence[int]) -> Costs:
    """The cost of so many numbers in one superiteration, and of as many shots."""
    sample = partial(jopes.sample, state, jax.random.key(0))
    return {
        "OPES": [_explore(state, batch_size=count, max_rounds=1) for count in counts],
        "standard": [_shots(state, n, best(partial(sample, n), _PATIENCE)[0]) for n in counts],
    }


def expected_shots(probs: Float[np.ndarray, " outcomes"], epsilon: float) -> float:
    """How many independent shots leave `epsilon` unexplored on average."""

    def excess(log_shots: float) -> float:
        return float(probs @ np.exp(math.exp(log_shots) * np.log1p(-probs))) - epsilon

    return math.exp(brentq(excess, -10, 100))


def coverage(state: Any, epsilons: Sequence[float], quick: bool, limit: float = 6.0) -> Costs:
    """The cost of leaving at most each of `epsilons` unexplored.

    Small batches waste few draws and large ones run fast, so each sampler gets its best batch size
    for each figure. The standard sampler is extrapolated beyond `limit` seconds.
    """
    key = jax.random.key(0)
    plans = [(256, 0.1)] if quick else [(16, limit / 20), (512, limit / 10), (8192, limit)]
    histories = [
        standard.cover(standard.sampler(state, size), key, min(epsilons), seconds)
        for size, seconds in plans
    ]

    def shots(epsilon: float) -> Cost:
        firsts = (next((p for p in own if p.unexplored <= epsilon), None) for own in histories)
        if reached := [_shots(state, p.shots, p.seconds) for p in firsts if p is not None]:
            return _least(reached)
        count = expected_shots(jopes.explore(state, key, epsilon=0).probs, epsilon)
        last = histories[-1][-1]
        return _shots(state, count, count * last.seconds / last.shots, extrapolated=True)

    sizes = [None] if quick else [16, None]
    return {
        "OPES": [
            _least([_explore(state, epsilon=e, batch_size=n) for n in sizes]) for e in epsilons
        ],
        "standard": [shots(epsilon) for epsilon in epsilons],
    }
