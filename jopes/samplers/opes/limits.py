"""When `explore` stops, and how far it has come."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jopes._checks import check_count, check_fraction
from jopes._numerics import log_of
from jopes.results.exploration import History
from jopes.results.prefix_tree import Unexplored
from jopes.results.status import Status, reached

_DEFAULT_MAX_OUTCOMES = 100_000


class Limits(NamedTuple):
    log_epsilon: float
    outcomes: int | None
    rounds: int | None

    @staticmethod
    def of(epsilon: Any, max_outcomes: Any, max_rounds: Any, known: int) -> "Limits":
        """From the arguments of `explore`, which starts with `known` outcomes."""
        if epsilon is None and max_outcomes is None and max_rounds is None:
            max_outcomes = known + _DEFAULT_MAX_OUTCOMES
        epsilon = 0.0 if epsilon is None else check_fraction("epsilon", epsilon)
        if max_outcomes is not None:  # what is known stays listed
            max_outcomes = max(check_count("max_outcomes", max_outcomes), known)
        if max_rounds is not None:
            max_rounds = check_count("max_rounds", max_rounds, 0)
        return Limits(log_of(epsilon), max_outcomes, max_rounds)

    def status(self, outcomes: int, rest: Unexplored, rounds: int) -> Status:
        # Outcomes past the limit are not listed, so no other goal counts as reached with them.
        surplus = -1 if self.outcomes is None else outcomes - self.outcomes
        for status, holds in reached(*rest, self.log_epsilon).items():
            if holds and surplus <= 0:
                return status
        if surplus >= 0:
            return Status.MAX_OUTCOMES
        return Status.MAX_ROUNDS if rounds == self.rounds else Status.RUNNING

    def paths_to_go(self, outcomes: int, endings: int) -> float:
        """How many more paths of `endings` outcomes each reach `max_outcomes`."""
        return math.inf if self.outcomes is None else -((outcomes - self.outcomes) // endings)

    def draws_to_go(self, lines: Sequence[History]) -> float:
        """A guess at the draws that would reach epsilon, at half the pace of the last round."""
        if len(lines) < 2:
            return math.inf
        before, now = lines[-2:]
        pace = float(before.log_unexplored - now.log_unexplored) / int(now.draws - before.draws)
        return 2 * (float(now.log_unexplored) - self.log_epsilon) / pace if pace > 0 else math.inf

    def share_done(self, now: History, rounds: int) -> float:
        """For the progress bar: the share of the way to the nearest limit."""
        shares = [float(now.coverage)]
        if self.log_epsilon > -math.inf:
            shares = [float(now.log_unexplored) / self.log_epsilon]
        shares += [
            float(now.outcomes) / (self.outcomes or math.inf),
            rounds / (self.rounds or math.inf),
        ]
        return min(max(0, *shares), 1)
