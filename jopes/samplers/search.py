"""The likeliest outcomes, by branch and bound: no outcome outweighs its prefix."""

import math

import numpy as np
from jaxtyping import Float, Int

from jopes._checks import check_count, check_eager, check_fraction
from jopes.distributions.base import Distribution
from jopes.distributions.gauging import steered_sweep
from jopes.distributions.measure import as_distribution
from jopes.results.ledger import gap_prefixes, list_leaves
from jopes.results.outcomes import Ranking, format_probability
from jopes.runtime.devices import Devices
from jopes.samplers.frontier import completions, root
from jopes.samplers.ghosts import GhostFilter, hides_ghosts
from jopes.samplers.walk import Prefixes, lanes_for
from jopes.states.base import State

_DEFAULT_BUDGET = 100_000


def _largest(
    logs: Float[np.ndarray, " count"], floor: float, count: float
) -> tuple[Int[np.ndarray, " _"], float]:
    """Where the at most `count` largest entries above `floor` are, and the largest of the rest."""
    chosen = np.flatnonzero(logs > floor)
    if len(chosen) > count:
        chosen = chosen[np.argpartition(-logs[chosen], int(count))[: int(count)]]
    return chosen, float(np.delete(logs, chosen).max(initial=-np.inf))


def _search(
    distribution: Distribution, cutoff: float | None, k: float, log_threshold: float, budget: int
) -> Ranking:
    """The at most `k` likeliest outcomes above the threshold, from at most `budget` paths."""
    sweep = steered_sweep(distribution, cutoff)
    sift = GhostFilter.of(distribution, sweep, cutoff)
    lanes, columns = distribution.lanes, distribution.order
    values, depths = root(sweep)
    outcomes, log_probs = values[:0], np.zeros(0, sweep.dtype)
    # The open gaps, as flat indices into those of all the paths walked.
    walked, places, masses = values[:0], np.zeros(0, int), log_probs
    bound, floor = -math.inf, log_threshold
    most_hidden, hiding_path = -math.inf, values[0]
    while len(depths):
        for _, (paths, gaps, leaves, hidden, *_) in completions(
            sweep, lanes, Prefixes(values, depths), None, Devices(None), sift
        ):
            new = list_leaves(paths, leaves, np.arange(leaves.size), columns)
            outcomes, log_probs = np.vstack([outcomes, new[0]]), np.hstack([log_probs, new[1]])
            places = np.hstack([places, len(walked) * gaps.shape[1] + np.arange(gaps.size)])
            walked, masses = np.vstack([walked, paths]), np.hstack([masses, gaps.ravel()])
            if hidden.max() > most_hidden:
                most_hidden, hiding_path = float(hidden.max()), paths[hidden.argmax()]
        best, runner_up = _largest(log_probs, log_threshold, k)
        outcomes, log_probs = outcomes[best], log_probs[best]
        if len(best) == k:
            floor = float(log_probs.min())
        # Gaps that cannot matter, or that the budget will not reach, only leave their bound.
        kept, dropped = _largest(masses, floor, budget - len(walked))
        bound = max(bound, runner_up, dropped)
        places, masses = places[kept], masses[kept]
        chosen, _ = _largest(masses, floor, max(len(walked), lanes_for(lanes, 1)))
        row, cell = np.divmod(places[chosen], gaps.shape[1])
        values, depths = gap_prefixes(walked[row], cell, sweep.width)
        places, masses = np.delete(places, chosen), np.delete(masses, chosen)

    remedy = ""
    if bound > floor:
        remedy = "The budget ran out; raise it."
    elif most_hidden > floor and not hides_ghosts(distribution, sweep, hiding_path):
        remedy = (
            f"Outcomes of up to {format_probability(most_hidden)} may lie below the cutoff; a "
            "smaller one lists them, along with any ghosts of round-off."
        )
    order = np.argsort(-log_probs, kind="stable")
    listing = outcomes[order], log_probs[order], distribution.dims
    return Ranking(*listing, not remedy, max(bound, most_hidden), remedy)


def top_k(
    state: State | Distribution, k: int, *, budget: int | None = None, cutoff: float | None = None
) -> Ranking:
    """The `k` likeliest outcomes, or all of them if there are fewer.

    The search follows at most `budget` paths, by default 100,000 more than `k`. If that is not
    enough, or if the `cutoff` hides an outcome that could belong in the list, the result holds the
    best found and is not `certified`.
    """
    distribution, k = as_distribution(state), check_count("k", k)
    check_eager("top_k", distribution, "jopes.Explorer")
    budget = _DEFAULT_BUDGET + k if budget is None else check_count("budget", budget)
    return _search(distribution, cutoff, k, -math.inf, budget)


def above(
    state: State | Distribution,
    threshold: float,
    *,
    budget: int = _DEFAULT_BUDGET,
    cutoff: float | None = None,
) -> Ranking:
    """All outcomes with a probability above `threshold`; `certified` if `budget` paths sufficed."""
    distribution, threshold = as_distribution(state), check_fraction("threshold", threshold)
    check_eager("above", distribution, "jopes.Explorer")
    budget = check_count("budget", budget)
    # All that is hidden beside one path must stay below the threshold, or it could be an answer.
    harmless = threshold / sum(distribution.dims)
    if cutoff is None and 0 < harmless < steered_sweep(distribution).cutoff:
        cutoff = harmless
    log_threshold = math.log(threshold) if threshold else -math.inf
    return _search(distribution, cutoff, math.inf, log_threshold, budget)
