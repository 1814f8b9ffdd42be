"""The public searches: their arguments, and the wording of their answers."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jopes._checks import check_count, check_fits, check_fraction, most_bytes
from jopes._numerics import log_of, log_total
from jopes.distributions.base import Distribution, to_columns
from jopes.distributions.chain_table import tabled
from jopes.distributions.gauging import whole_sweep
from jopes.distributions.measure import as_distribution
from jopes.results.ledger import Unexplored
from jopes.results.outcomes import Cover, Ranking, format_probability, warn_of_cutoff
from jopes.results.status import Status
from jopes.runtime.compiling import check_runs_now
from jopes.samplers.ghosts import hides_ghosts
from jopes.samplers.search.found import Found
from jopes.samplers.search.goals import Above, Covering, Cut, Goal, Top
from jopes.samplers.search.lowering import lower
from jopes.samplers.search.walking import walk_down
from jopes.states.base import State

_DEFAULT_BUDGET = 100_000
# By default, the most steps of all the paths of a cover together.
_STEPS_OF_A_COVER = 64_000_000
# An outcome's probability, and its places in the search and in the ranking.
_BYTES_BESIDE_THE_VALUES = 64


def top_k(
    state: State | Distribution, k: int, *, budget: int | None = None, cutoff: float | None = None
) -> Ranking:
    """The `k` likeliest outcomes, or all of them if there are fewer.

    The search follows at most `budget` paths, by default 100,000 more than `k`. If that is not
    enough, or if the `cutoff` hides an outcome that could belong in the list, the result holds the
    best found and is not `certified`.
    """
    distribution, k = tabled(as_distribution(state)), check_count("k", k)
    check_runs_now("top_k", distribution, "jopes.Explorer")
    budget = _DEFAULT_BUDGET + k if budget is None else check_count("budget", budget)
    return _ranking(distribution, cutoff, Top(k), budget)


def above(
    state: State | Distribution,
    threshold: float,
    *,
    budget: int = _DEFAULT_BUDGET,
    cutoff: float | None = None,
) -> Ranking:
    """All outcomes with a probability above `threshold`; `certified` if `budget` paths sufficed."""
    distribution, threshold = tabled(as_distribution(state)), check_fraction("threshold", threshold)
    check_runs_now("above", distribution, "jopes.Explorer")
    budget = check_count("budget", budget)
    # All that is hidden beside one path must stay below the threshold, or it could be an answer.
    harmless = threshold / sum(distribution.dims)
    if cutoff is None and 0 < harmless < whole_sweep(distribution).cutoff:
        cutoff = harmless
    return _ranking(distribution, cutoff, Above(log_of(threshold)), budget)


def cover(
    state: State | Distribution,
    epsilon: float,
    *,
    budget: int | None = None,
    cutoff: float | None = None,
) -> Cover:
    """The fewest outcomes that hold all but `epsilon` of the probability. With 0, all outcomes.

    The search follows at most `budget` paths: by default a million, and fewer beyond 64 sites. If
    that is not enough, the result holds the best found, and its `status` and `remedy` say so. It
    is `certified` if it reaches `epsilon` and no smaller set could.
    """
    distribution, epsilon = tabled(as_distribution(state)), check_fraction("epsilon", epsilon)
    check_runs_now("cover", distribution, "jopes.Explorer")
    default = max(_STEPS_OF_A_COVER // max(distribution.num_sites, 64), 1)
    budget = default if budget is None else check_count("budget", budget)
    log_epsilon = log_of(epsilon)
    found, cut = _search(distribution, cutoff, Covering(log_epsilon), budget)
    answer, left_out = _answer(distribution, cutoff, found, cut), found.left_out

    log_open = float(log_total(np.append(found.ranked[cut.size :], left_out.log_pruned)))
    if cut.floor == -math.inf and left_out.log_pruned > -math.inf:
        status = Status.BUDGET
    elif left_out.log_hidden > log_epsilon > -math.inf:
        status = Status.CUTOFF
        answer = answer._replace(certified=False, remedy=status.message)
        warn_of_cutoff(left_out.log_hidden, epsilon, distribution.real_dtype)
    else:
        status = Status.EXHAUSTED if log_open == -math.inf else Status.EPSILON
    log_unexplored = Unexplored(log_open, left_out.log_hidden).log_total
    return Cover(
        *answer, log_unexplored=log_unexplored, status=status, approximate=distribution.approximate
    )


def _ranking(distribution: Distribution, cutoff: float | None, goal: Goal, budget: int) -> Ranking:
    answer = _answer(distribution, cutoff, *_search(distribution, cutoff, goal, budget))
    return Ranking(*answer, approximate=distribution.approximate)


def _search(
    distribution: Distribution, cutoff: float | None, goal: Goal, budget: int
) -> tuple[Found, Cut]:
    budget = _within_memory(distribution, cutoff, goal, budget)
    quickly = lower(distribution, goal, budget) if cutoff is None else None
    return quickly or walk_down(distribution, cutoff, goal, budget)


def _within_memory(
    distribution: Distribution, cutoff: float | None, goal: Goal, budget: int
) -> int:
    """A huge budget is harmless where the answer is short. One that cannot fit is refused."""
    outcome_bytes = 2 * distribution.num_sites + _BYTES_BESIDE_THE_VALUES
    if (most := most_bytes() // outcome_bytes) >= budget:
        return budget
    log_size = min(goal.log_least_size(distribution, cutoff), math.log(budget))
    size = int(math.exp(min(log_size, math.log(1e30))))
    what = f"a list of at least {size:.2g} outcomes (ask for fewer, or give a smaller budget)"
    check_fits(what, size * outcome_bytes)
    return max(most, 1)


class _Answer(NamedTuple):
    outcomes: Int[np.ndarray, "count sites"]
    log_probs: Float[np.ndarray, " count"]
    dims: tuple[int, ...]
    certified: bool
    log_bound: float
    remedy: str


def _answer(distribution: Distribution, cutoff: float | None, found: Found, cut: Cut) -> _Answer:
    log_hidden, path = found.left_out.log_most_hidden, found.left_out.hiding_path
    may_be_hidden = log_hidden > cut.floor
    remedy = ""
    if found.left_out.log_bound > cut.floor:
        remedy = Status.BUDGET.message
    elif may_be_hidden and path is not None and not hides_ghosts(distribution, cutoff, path):
        remedy = (
            f"Outcomes of up to {format_probability(log_hidden)} may lie below the cutoff; a "
            "smaller one lists them, along with any ghosts of round-off."
        )
    runner_up = found.ranked[cut.size : cut.size + 1].max(initial=-math.inf)
    log_bound = float(max(found.left_out.log_bound, runner_up, log_hidden))
    outcomes = to_columns(distribution.order, found.likeliest(cut.size))
    log_probs = found.ranked[: cut.size].astype(distribution.real_dtype)
    return _Answer(outcomes, log_probs, distribution.dims, not remedy, log_bound, remedy)
