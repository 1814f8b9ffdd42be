"""What a search has found so far, and what it has left out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# Among so few outcomes, ties are listed in the order found. Among more that would be slow.
_FEW = 256

# The outcomes at some places, in the order of the steps.
Speller = Callable[[Int[np.ndarray, " some"]], Int[np.ndarray, "some steps"]]


class LeftOut(NamedTuple):
    # The logs of all prefixes that were not followed, and of the heaviest.
    log_pruned: float
    log_bound: float
    # The logs of all that is below the cutoff, and of the most beside one path; and that path.
    log_hidden: float = -math.inf
    log_most_hidden: float = -math.inf
    hiding_path: Int[np.ndarray, " steps"] | None = None


class Found(NamedTuple):
    # Log probabilities in no order, with -inf for no outcome.
    logs: Float[np.ndarray, " places"]
    # The finite ones among them, likeliest first.
    ranked: Float[np.ndarray, " count"]
    spell: Speller
    left_out: LeftOut

    @staticmethod
    def of(logs: Float[np.ndarray, " places"], spell: Speller, left_out: LeftOut) -> "Found":
        ascending = np.sort(logs)
        ranked = ascending[ascending.searchsorted(-np.inf, side="right") :][::-1]
        return Found(logs, ranked, spell, left_out)

    def likeliest(self, count: int) -> Int[np.ndarray, "count steps"]:
        places = np.flatnonzero(self.logs >= self.ranked[count - 1]) if count else np.zeros(0, int)
        order = np.argsort(-self.logs.take(places), stable=len(places) <= _FEW)
        return self.spell(places.take(order[:count]))

    def count_above(self, log: float) -> int:
        return len(self.ranked) - int(self.ranked[::-1].searchsorted(log, side="right"))
