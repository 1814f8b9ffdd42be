"""Iterative deepening: passes with a falling threshold, until the answer is proven.

Thresholds are logs here. A pass's *width* is the most prefixes of one length that it holds, and its
*bound* is the heaviest that it prunes.
"""

import math
from typing import NamedTuple

from jopes._numerics import log_total
from jopes.distributions.base import Distribution
from jopes.distributions.canonical import halves, host_form, table
from jopes.distributions.scan import CanonicalForm
from jopes.samplers.frontier import just_below
from jopes.samplers.search import meeting, passes
from jopes.samplers.search.found import Found, Overflow
from jopes.samplers.search.goals import Cut, Goal, Table

# In nats: the longest step down, but for a far tail.
_STEP = math.log(32)
# The budget counts as used up once a pass that fitted is this near to one that did not.
_NEAR = math.log(2)
# A pass of less than this width costs the same however little it holds.
_NARROW = 2048
# Far more than doubling and halving the steps can need.
_MOST_PASSES = 64
# With a higher threshold or fewer outcomes, a pass holds too little for meeting to pay.
_MEET_BELOW, _OUTCOMES_TO_MEET = 2e-4, 2**24


class _Question(NamedTuple):
    distribution: Distribution
    cutoff: float | None
    form: CanonicalForm
    table: Table
    goal: Goal
    # The width beyond which a pass overflows.
    most: int


def search(
    distribution: Distribution, cutoff: float | None, goal: Goal, budget: int
) -> tuple[Found, Cut]:
    """A proven answer, or the best that `budget` paths give."""
    form = host_form(distribution, cutoff)
    most = budget * form.dims[-1]  # a path has every value of the last site
    probs = table(distribution) if cutoff is None else None
    question = _Question(distribution, cutoff, form, probs, goal, most)
    threshold, step = goal.first_threshold(probs), _STEP
    if probs is not None:  # the table may prove the answer without the network
        threshold = max(threshold, math.log(form.resolution))
    # The deepest pass that fitted, and the highest threshold that did not.
    fitted: Found | None = None
    too_low, floor = None, goal.floor_at_first
    for _ in range(_MOST_PASSES):
        try:
            found = _pass(question, threshold, threshold <= floor)
        except Overflow:
            too_low = threshold
        else:
            cut, bound = goal.cut(found), found.left_out.log_bound
            if bound <= cut.floor:
                return found, cut
            # In a far tail, each step brings only a few more prefixes.
            is_far_tail = fitted and found.width < min(2 * fitted.width, _NARROW)
            step = 2 * step if is_far_tail else _STEP
            fitted, floor = found, cut.floor
            threshold = goal.next_threshold(found, cut, step)
        if too_low is not None and threshold <= too_low:
            bound, width = (fitted.left_out.log_bound, fitted.width) if fitted else (0.0, 0)
            if width > most / 2 or bound - too_low < _NEAR:
                break
            threshold = max((bound + too_low) / 2, bound - step)
    lowest = threshold if too_low is None else too_low
    dive = passes.over_network(distribution, cutoff, lowest, most, goal.paths_to_dive(budget))
    answers = [(found, goal.cut(found)) for found in (dive, fitted) if found]
    return max(answers, key=lambda answer: _merit(*answer))


def _merit(found: Found, cut: Cut) -> tuple[bool, bool, float]:
    is_proven, is_whole = found.left_out.log_bound <= cut.floor, cut.floor > -math.inf
    return is_proven, is_whole, float(log_total(found.ranked[: cut.size]))


def _pass(question: _Question, threshold: float, is_last: bool) -> Found:
    """By the quickest way that is accurate there. Only the network's knows of a cutoff."""
    distribution, cutoff, form, probs, goal, most = question
    lower = just_below(threshold, form.dtype)
    if probs is not None and threshold >= math.log(form.resolution):
        return passes.over_table(probs, form.dims, lower, most)
    pays = math.prod(form.dims) >= _OUTCOMES_TO_MEET and threshold < math.log(_MEET_BELOW)
    may_meet = cutoff is None and meeting.is_accurate(form.dtype, threshold, goal.log_epsilon)
    if pays and may_meet and (both := halves(distribution)):
        found = meeting.meet(both, distribution.lanes, lower, most, look_ahead=not is_last)
        if found and goal.log_rest_to_tell(found) > meeting.LOG_LEAST_LEFT_OUT:
            return found
    return passes.over_network(distribution, cutoff, lower, most)
