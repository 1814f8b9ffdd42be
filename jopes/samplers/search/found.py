"""What a pass has found, and what it has left out."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jopes._numerics import log_total

# Among so few outcomes, ties are listed in the order found. Among more that would be slow.
_FEW = 256

# The outcomes at some places, in the order of the steps.
Decoder = Callable[[Int[np.ndarray, " some"]], Int[np.ndarray, "some steps"]]


class Overflow(Exception):
    """More prefixes of one length have passed than the budget allows."""


class LeftOut(NamedTuple):
    # The logs of all prefixes that were pruned, and of the heaviest.
    log_pruned: float
    log_bound: float
    # The logs of all that is below the cutoff, and of the heaviest; and a path beside that.
    log_hidden: float = -math.inf
    log_most_hidden: float = -math.inf
    hiding_path: Callable[[], Int[np.ndarray, " steps"]] | None = None

    @staticmethod
    def joined(parts: Sequence["LeftOut"]) -> "LeftOut":
        pruned, bounds, hidden, _, _ = zip(*parts, strict=True)
        *_, most_hidden, path = max(parts, key=lambda part: part.log_most_hidden)
        log_pruned, log_hidden = log_total(np.array([pruned, hidden])).tolist()
        return LeftOut(log_pruned, max(bounds), log_hidden, most_hidden, path)


class Found(NamedTuple):
    # Log probabilities in no order, with -inf for no outcome.
    logs: Float[np.ndarray, " places"]
    # The finite ones among them, likeliest first.
    ranked: Float[np.ndarray, " count"]
    decode: Decoder
    left_out: LeftOut
    # The most prefixes of one length that the pass has held.
    width: int
    # Whether it lists many outcomes below its threshold, at little cost.
    looks_ahead: bool = False

    @staticmethod
    def of(
        logs: Float[np.ndarray, " places"], decode: Decoder, left_out: LeftOut, width: int
    ) -> "Found":
        ascending = np.sort(logs)
        ranked = ascending[ascending.searchsorted(-np.inf, side="right") :][::-1]
        return Found(logs, ranked, decode, left_out, width)

    def likeliest(self, count: int) -> Int[np.ndarray, "count steps"]:
        """At least one."""
        places = np.flatnonzero(self.logs >= self.ranked[count - 1])
        order = np.argsort(-self.logs.take(places), stable=len(places) <= _FEW)
        return self.decode(places.take(order[:count]))

    def log_open_beside(self, count: int) -> float:
        """The log of the mass above the cutoff that the `count` likeliest leave out."""
        return float(log_total(np.append(self.ranked[count:], self.left_out.log_pruned)))

    def count_above(self, log: float) -> int:
        return len(self.ranked) - int(self.ranked[::-1].searchsorted(log, side="right"))
