"""What each search wants of the outcomes found so far, and how deep it should look next."""

import abc
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jopes._numerics import log_of, log_total
from jopes.distributions.base import Distribution
from jopes.samplers.foresight import fewest_to_cover, fewest_with
from jopes.samplers.search.found import Found

# A first pass may hold this many prefixes that turn out to be of no use.
_LOG_SPARE = math.log(4096)
# In nats: the stretch above a threshold over which progress is judged, how far a pass aims beyond
# the end of the answer, and how far one that cannot reach that stays away from it. The stretch is
# long, since the probabilities of a symmetric state come in stairs.
_STRETCH, _BEYOND, _AWAY = 5.0, 0.3, 1.0
# The least progress that a nat is expected to bring.
_SLOWEST = 0.3
# In nats: the step after a pass that looks ahead. It will tell the floor, and needs no guess.
_STEADY_STEP = math.log(16)
# In nats: a threshold that is sure to do is preferred to a guess that is only so much higher.
_WORTH_BEING_SURE = 0.7
_PATHS_OF_A_SHORT_DIVE = 2048

Table = Float[np.ndarray, " outcomes"] | None


class Cut(NamedTuple):
    """The answer is the `size` likeliest found, if no log left out is above `floor`."""

    size: int
    floor: float


class Goal(abc.ABC):
    # The floor that is known before any pass.
    floor_at_first = -math.inf
    # The log of the mass that may be left out, if the answer must tell how much is.
    log_epsilon = 0.0

    @abc.abstractmethod
    def first_threshold(self, table: Table) -> float:
        """The log of the probability that a first pass prunes at."""

    @abc.abstractmethod
    def cut(self, found: Found) -> Cut:
        """Where the answer would end. The floor is -inf while too little is found."""

    @abc.abstractmethod
    def log_least_size(self, distribution: Distribution, cutoff: float | None) -> float:
        """The log of a lower bound on the length of the answer, without a search."""

    def log_rest_to_tell(self, found: Found) -> float:
        """The log of the mass that the answer leaves out, if it must tell that; and else 0."""
        return 0.0

    def lack(self, found: Found, threshold: float) -> float:
        """How far the outcomes above `threshold` fall short. It falls about evenly with that."""
        return math.inf

    def _shortfall(self, found: Found) -> float:
        """A guess at how many nats below the bound of `found` the answer ends."""
        bound = found.left_out.log_bound
        if not found.count_above(bound):
            return math.inf
        stretch = min(_STRETCH, float(found.ranked[0]) - bound)
        now, before = self.lack(found, bound), self.lack(found, bound + stretch)
        return max(now, 0) / max((before - now) / stretch, _SLOWEST) if now < math.inf else now

    def next_threshold(self, found: Found, cut: Cut, step: float) -> float:
        """At most about `step` nats lower. A pass just short of the last would double the work."""
        bound = found.left_out.log_bound
        sure, likely = bound - cut.floor, self._shortfall(found) + _BEYOND
        way = sure if sure < likely + _WORTH_BEING_SURE else likely
        return max(cut.floor, bound - (way if way <= step else min(way - _AWAY, step)))

    def paths_to_dive(self, budget: int) -> int:
        return budget


class Above(Goal):
    def __init__(self, log_threshold: float):
        self.floor_at_first = log_threshold

    def first_threshold(self, table: Table) -> float:
        return self.floor_at_first

    def next_threshold(self, found: Found, cut: Cut, step: float) -> float:
        return self.floor_at_first

    def cut(self, found: Found) -> Cut:
        return Cut(found.count_above(self.floor_at_first), self.floor_at_first)

    def log_least_size(self, distribution: Distribution, cutoff: float | None) -> float:
        floor = self.floor_at_first
        return fewest_with(distribution, cutoff, lambda logs: np.where(logs > floor, 0, -np.inf))


class Top(Goal):
    def __init__(self, k: int):
        self._k = k

    def first_threshold(self, table: Table) -> float:
        if table is not None:
            return _log_of_kth(table, self._k)
        return -math.log(max(4 * self._k, 1024))

    def cut(self, found: Found) -> Cut:
        if len(found.ranked) < self._k:
            return Cut(len(found.ranked), -math.inf)
        return Cut(self._k, float(found.ranked[self._k - 1]))

    def log_least_size(self, distribution: Distribution, cutoff: float | None) -> float:
        return min(math.log(self._k), fewest_with(distribution, cutoff, np.zeros_like))

    def lack(self, found: Found, threshold: float) -> float:
        return math.log(self._k / max(found.count_above(threshold), 1))

    def paths_to_dive(self, budget: int) -> int:
        return min(budget, max(self._k, _PATHS_OF_A_SHORT_DIVE))


class Covering(Goal):
    def __init__(self, log_epsilon: float):
        self.log_epsilon = log_epsilon

    def first_threshold(self, table: Table) -> float:
        if table is not None:  # all below this weigh less than epsilon together
            return self.log_epsilon - math.log(len(table))
        # Prefixes that hold nothing of the answer weigh at most epsilon together.
        return self.log_epsilon - _LOG_SPARE

    def cut(self, found: Found) -> Cut:
        ranked, log_rest = found.ranked, self._log_rest(found)
        if log_rest > self.log_epsilon or self.log_epsilon == -math.inf:
            return Cut(len(ranked), -math.inf)
        # In units of epsilon, and summed from the lightest up, so that no digit is lost.
        lightest_first = np.exp(np.minimum(ranked[::-1] - self.log_epsilon, 1))
        allowed = -math.expm1(log_rest - self.log_epsilon)
        dropped = int(lightest_first.cumsum().searchsorted(allowed, "right"))
        count = max(len(ranked) - dropped, 1)
        return Cut(count, float(ranked[count - 1]))

    def log_least_size(self, distribution: Distribution, cutoff: float | None) -> float:
        if self.log_epsilon == -math.inf:
            return fewest_with(distribution, cutoff, np.zeros_like)
        return fewest_to_cover(distribution, cutoff, math.exp(self.log_epsilon))

    def lack(self, found: Found, threshold: float) -> float:
        """In the log of the odds of being left out."""
        listed, others = np.split(found.ranked, [max(found.count_above(threshold), 1)])
        log_left_out = float(np.logaddexp(self._log_rest(found), log_total(others)))
        log_odds_wanted = self.log_epsilon - log_of(-math.expm1(self.log_epsilon))
        return log_left_out - float(log_total(listed)) - log_odds_wanted

    def next_threshold(self, found: Found, cut: Cut, step: float) -> float:
        if found.looks_ahead:
            return max(cut.floor, found.left_out.log_bound - _STEADY_STEP)
        return super().next_threshold(found, cut, step)

    def log_rest_to_tell(self, found: Found) -> float:
        return found.log_open_beside(self.cut(found).size)

    def _log_rest(self, found: Found) -> float:
        """What is left out. If the cutoff hides more than epsilon, the rest alone must do."""
        pruned, hidden = found.left_out.log_pruned, found.left_out.log_hidden
        return pruned if hidden > self.log_epsilon else float(np.logaddexp(pruned, hidden))


def _log_of_kth(probs: Float[np.ndarray, " count"], k: int) -> float:
    kth = np.partition(probs, -k)[-k] if k <= len(probs) else 0
    return log_of(float(kth))
