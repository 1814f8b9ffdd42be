"""The public searches: their arguments, and the wording of their answers."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jopes._checks import check_count, check_fits, check_fraction, most_bytes
from jopes._numerics import log_of
from jopes.distributions.base import Distribution, to_columns
from jopes.distributions.canonical import host_form, traced_form
from jopes.distributions.measure import as_distribution
from jopes.distributions.queries import check_listing
from jopes.distributions.scan import CanonicalForm, outcome_dtype
from jopes.results.outcomes import (
    UNDERFLOW,
    Cover,
    PaddedRanking,
    Ranking,
    remedy_for_cutoff,
    warn_of_cutoff,
)
from jopes.results.prefix_tree import Unexplored
from jopes.results.status import Status
from jopes.runtime.compiling import check_runs_now, is_traced
from jopes.runtime.placement import on_the_states_device
from jopes.samplers.ghosts import hides_ghosts
from jopes.samplers.search.deepening import search
from jopes.samplers.search.found import Found
from jopes.samplers.search.goals import Above, Covering, Cut, Goal, Top
from jopes.samplers.search.padded import padded_search
from jopes.states.base import State

_DEFAULT_BUDGET = 100_000
# By default, the most steps of all the paths of a cover together.
_STEPS_OF_A_COVER = 64_000_000
# An outcome's probability, and its places in the search and in the ranking.
_BYTES_BESIDE_THE_VALUES = 64


@on_the_states_device
def top_k(
    state: State | Distribution,
    k: int,
    *,
    budget: int | None = None,
    capacity: int | None = None,
    cutoff: float | None = None,
) -> Ranking | PaddedRanking:
    """The `k` likeliest outcomes, or all of them if there are fewer.

    The search follows about `budget` paths at most, by default 100,000 more than `k`. If that is
    not enough, or if the `cutoff` hides an outcome that could belong in the list, the result holds
    the best found and is not `certified`.

    With a `capacity` in place of the budget, it keeps so many prefixes in one pass, and also works
    inside `jit` and `vmap`. The result then has `k` rows, and its `mask` marks those in use.
    """
    distribution, k = as_distribution(state), check_count("k", k)
    if capacity is not None:
        capacity = _check_capacity(distribution, capacity, budget is not None, least=k)
        form = traced_form(distribution, cutoff)
        return padded_search(distribution, form, form.dtype.type(-np.inf), capacity, k)
    check_runs_now("top_k", distribution, "a capacity or jopes.Explorer")
    budget = _DEFAULT_BUDGET + k if budget is None else check_count("budget", budget)
    return _ranking(distribution.for_listing(), cutoff, Top(k), budget)


@on_the_states_device
def above(
    state: State | Distribution,
    threshold: float | Float[Array, ""],
    *,
    budget: int = _DEFAULT_BUDGET,
    capacity: int | None = None,
    cutoff: float | None = None,
) -> Ranking | PaddedRanking:
    """All outcomes with a probability above `threshold`; `certified` if `budget` paths sufficed.

    With a `capacity` in place of the budget, it keeps so many prefixes in one pass, and also works
    inside `jit` and `vmap`. The result then has so many rows, and its `mask` marks those in use.
    """
    distribution = as_distribution(state)
    # All that is hidden beside one path must stay below the threshold, or it could be an answer.
    values = sum(distribution.dims)
    if capacity is not None:
        capacity = _check_capacity(distribution, capacity, budget != _DEFAULT_BUDGET)
        form = traced_form(distribution, cutoff)
        if is_traced(threshold):
            log_threshold = jnp.log(lax.stop_gradient(threshold)).astype(form.dtype)
        else:
            log_threshold = form.dtype.type(log_of(check_fraction("threshold", threshold)))
        if cutoff is None:
            form = _with_cutoff_under(form, jnp.exp(log_threshold) / values)
        return padded_search(distribution, form, log_threshold, capacity, None)
    check_runs_now("above", (distribution, threshold), "a capacity or jopes.Explorer")
    distribution, threshold = distribution.for_listing(), check_fraction("threshold", threshold)
    budget = check_count("budget", budget)
    if cutoff is None and 0 < threshold / values < host_form(distribution).cutoff:
        cutoff = threshold / values
    return _ranking(distribution, cutoff, Above(log_of(threshold)), budget)


def _with_cutoff_under(form: CanonicalForm, limit: Float[Array, ""]) -> CanonicalForm:
    """A limit of 0 comes from asking for all outcomes, which does not ask for ghosts."""
    cutoff, fine = (
        jnp.where(limit > 0, jnp.minimum(x, limit), x) for x in (form.cutoff, form.fine_cutoff)
    )
    return dataclasses.replace(form, cutoff=cutoff, fine_cutoff=fine)


def _check_capacity(
    distribution: Distribution, capacity: int, has_budget: bool, least: int = 1
) -> int:
    if has_budget:
        raise ValueError("give a budget or a capacity, not both: a capacity sets the work itself")
    capacity = check_count("capacity", capacity, least)
    check_fits(
        f"capacity={capacity}",
        capacity * (2 * distribution.lane_bytes + 6 * distribution.num_sites),
    )
    return capacity


@on_the_states_device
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
    distribution, epsilon = as_distribution(state).for_listing(), check_fraction("epsilon", epsilon)
    check_runs_now("cover", distribution, "jopes.Explorer")
    default = max(_STEPS_OF_A_COVER // max(distribution.num_sites, 64), 1)
    budget = default if budget is None else check_count("budget", budget)
    log_epsilon = log_of(epsilon)
    found, cut = _search(distribution, cutoff, Covering(log_epsilon), budget)
    (answer, log_lost), left_out = _answer(distribution, cutoff, found, cut), found.left_out

    log_open = found.log_open_beside(cut.size)
    if cut.floor == -math.inf and left_out.log_pruned > -math.inf:
        status = Status.BUDGET
    elif left_out.log_hidden > log_epsilon > -math.inf:
        status = Status.CUTOFF
        answer = answer._replace(certified=False, remedy=status.message)
        warn_of_cutoff(left_out.log_hidden, epsilon, distribution.real_dtype)
    else:
        status = Status.EXHAUSTED if log_open == -math.inf else Status.EPSILON
    log_unexplored = Unexplored(log_open, np.logaddexp(left_out.log_hidden, log_lost)).log_total
    return Cover(
        *answer, log_unexplored=log_unexplored, status=status, approximate=distribution.approximate
    )


def _ranking(distribution: Distribution, cutoff: float | None, goal: Goal, budget: int) -> Ranking:
    answer, _ = _answer(distribution, cutoff, *_search(distribution, cutoff, goal, budget))
    return Ranking(*answer, approximate=distribution.approximate)


def _search(
    distribution: Distribution, cutoff: float | None, goal: Goal, budget: int
) -> tuple[Found, Cut]:
    return search(distribution, cutoff, goal, _within_memory(distribution, cutoff, goal, budget))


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


def _answer(
    distribution: Distribution, cutoff: float | None, found: Found, cut: Cut
) -> tuple[_Answer, float]:
    """Also gives the log of a bound on what a branch that underflowed may hold."""
    log_hidden, path = found.left_out.log_most_hidden, found.left_out.hiding_path
    may_be_hidden = log_hidden > cut.floor
    remedy = ""
    if found.left_out.log_bound > cut.floor:
        remedy = Status.BUDGET.message
    elif may_be_hidden and path is not None and not hides_ghosts(distribution, cutoff, path()):
        remedy = remedy_for_cutoff(log_hidden)
    runner_up = found.ranked[cut.size : cut.size + 1].max(initial=-math.inf)
    log_bound = float(max(found.left_out.log_bound, runner_up, log_hidden))
    dims = distribution.dims
    values = (
        found.likeliest(cut.size) if cut.size else np.zeros((0, len(dims)), outcome_dtype(dims))
    )
    outcomes = to_columns(distribution.order, values)
    log_probs = found.ranked[: cut.size].astype(distribution.real_dtype)
    if (log_lost := check_listing(distribution, outcomes, log_probs, cut.floor)) > -math.inf:
        remedy, log_bound = remedy or UNDERFLOW, max(log_bound, log_lost)
    return _Answer(outcomes, log_probs, dims, not remedy, log_bound, remedy), log_lost
