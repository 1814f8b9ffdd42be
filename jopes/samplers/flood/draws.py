"""The distinct paths that many independent draws take, and when each is first drawn.

Draws come at random times, one in a unit of time on average. So those through a prefix come at the
rate of its probability, and the time of the first is all that a flood needs to carry.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jopes.distributions.merged.form import Merged
from jopes.samplers.flood.flood import Flood, Front, Leg, run

# A flood takes no word below the cutoff, though each of its steps may be above. So there must be
# too few draws to meet one, but for this chance.
_RARELY = 1e-3


class Drawn(NamedTuple):
    """The paths are in lexicographic order. Each has all values of the last site as its endings."""

    values: Int[np.ndarray, "paths steps"]
    endings: Float[np.ndarray, "paths last"]
    probs: Float[np.ndarray, " paths"]
    # When each path was first drawn, between 0 and `time`.
    arrivals: Float[np.ndarray, " paths"]
    time: float
    # The mass beside the paths, and the legs that tell where it lies.
    open: float
    legs: list[Leg]

    @property
    def contractions(self) -> int:
        """The distinct prefixes, from the empty one to all but the last step."""
        paths, steps = self.values.shape
        first_difference = (self.values[1:] != self.values[:-1]).argmax(axis=1)
        return 1 + paths * (steps - 1) - int(first_difference.sum())


class _Ends(NamedTuple):
    values: Int[np.ndarray, "paths steps"]
    endings: Float[np.ndarray, "paths last"]
    times_left: Float[np.ndarray, " paths"]


def draw(merged: Merged, rng: np.random.Generator, time: float) -> Drawn:
    """One draw, and a Poisson number of others with the mean `time`, or less if that is huge."""
    time = min(time, _RARELY / merged.cutoff)
    (digests,) = run(Flood(merged, functools.partial(_digest, merged), time=time), rng=rng)
    legs, left_open, ends = zip(*digests, strict=True)
    values, endings, times_left = map(np.concatenate, zip(*filter(None, ends), strict=True))
    probs, arrivals = endings @ np.ones(endings.shape[1]), np.maximum(time - times_left, 0)
    return Drawn(values, endings, probs, arrivals, time, sum(left_open), list(legs))


def _digest(merged: Merged, leg: Leg, front: Front | None) -> tuple[Leg, float, _Ends | None]:
    """The leg, the mass that it leaves open, and the paths that it has brought to their end."""
    rest = leg.probs.copy()
    rest.put(leg.cells, 0)
    if front is None:
        return leg, rest.sum(), None
    # Outcomes that differ only at the last site are one path, which lists all its endings.
    cells, words, last = leg.last_cells, leg.probs.shape[1], merged.stages[-1][-1]
    first_endings = cells - cells % words % last
    starts = np.flatnonzero(np.diff(first_endings, prepend=-1))
    endings = first_endings.take(starts)[:, None] + np.arange(last)[None]
    rest.put(endings, 0)
    values = merged.spell(front.first.take(starts), front.later.take(starts, axis=0))
    ends = _Ends(values, leg.probs.take(endings), np.maximum.reduceat(front.times, starts))
    return leg, rest.sum(), ends
