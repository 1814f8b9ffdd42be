"""The quick search: passes over a merged distribution, each with a lower threshold.

A *pass* is a flood that finds every outcome above its threshold, and *prunes* the other prefixes.
Its *width* is the most prefixes of one length that it holds, and its *bound* the heaviest pruned.
"""

import math

import numpy as np

from jopes.distributions.base import Distribution
from jopes.distributions.merged import halves_of, merged_of
from jopes.distributions.merged.form import Merged
from jopes.samplers.flood.flood import Overflow
from jopes.samplers.search.found import Found
from jopes.samplers.search.goals import Cut, Goal
from jopes.samplers.search.meeting import LEAST_THRESHOLD, meet
from jopes.samplers.search.pruning import prune

# In nats: the usual step down and the least one.
_STEP, _LEAST_STEP = math.log(16), math.log(2)
# Far more than halving and doubling the steps can need.
_MOST_PASSES = 64
# Above this threshold a pass holds too little for meeting in the middle to pay.
_MEET_BELOW = 2e-4


def lower(distribution: Distribution, goal: Goal, budget: int) -> tuple[Found, Cut] | None:
    """A proven answer. None without a merged form, or if the budget or the cutoff is in the way."""
    if (merged := merged_of(distribution)) is None:
        return None
    most = budget * merged.stages[-1][-1]  # a path has every value of the last site
    # Thresholds are logs here. `too_low` is the last one whose pass overflowed.
    lowest, too_low = math.log(merged.cutoff), -math.inf
    threshold, step = max(goal.first_threshold(merged), lowest), _STEP
    # The width and the bound of the last pass that fitted.
    width, bound = 0, 0.0
    # A pass prunes a little lower, or round-off could keep a tie with the threshold out for ever.
    slack = max(1e-9, 16 * float(np.finfo(distribution.real_dtype).eps))
    for _ in range(_MOST_PASSES):
        try:
            found, new_width = _pass(distribution, merged, math.exp(threshold - slack), most)
        except Overflow:
            too_low = threshold
        else:
            cut, bound = goal.cut(found), found.left_out.log_bound
            if bound <= cut.floor:
                return found, cut
            if threshold <= lowest or goal.is_hopeless(found, most):
                return None
            # In a far tail, each step brings only a few more prefixes.
            step = 2 * step if new_width < 2 * width else _STEP
            width = new_width
            guess = bound - min(max(goal.shortfall(found), _LEAST_STEP), step)
            threshold = max(cut.floor, guess, lowest)
        if threshold <= too_low:  # try halfway between a pass that fitted and one that did not
            had_room = 0 < width < most / 2
            if not had_room or bound - too_low < _LEAST_STEP:
                return None
            threshold = (bound + too_low) / 2
    return None


def _pass(
    distribution: Distribution, merged: Merged, threshold: float, most: int
) -> tuple[Found, int]:
    worth_halving = merged.body is not None and LEAST_THRESHOLD < threshold < _MEET_BELOW
    halves = halves_of(distribution) if worth_halving else None
    return (halves and meet(halves, threshold, most)) or prune(merged, threshold, most)
