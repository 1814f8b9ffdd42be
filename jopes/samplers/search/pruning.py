"""A pass over a merged distribution, which finds every outcome above a threshold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jopes._numerics import log_of
from jopes.distributions.merged.form import Merged
from jopes.samplers.flood.flood import Flood, Front, Leg, run
from jopes.samplers.search.found import Found, LeftOut


class Passed(NamedTuple):
    """The mass that was pruned, its heaviest prefix, and the outcomes with their probabilities."""

    pruned: float
    bound: float
    fronts: list[Front]
    probs: Float[np.ndarray, " count"]

    @staticmethod
    def of(leg: Leg, arrived: Front | None) -> "Passed":
        """The digest of a leg. It overwrites the leg's `probs`."""
        fronts = [] if arrived is None else [arrived]
        probs = leg.probs.take(leg.last_cells) if fronts else np.zeros(0)
        leg.probs.put(leg.cells, 0)
        return Passed(leg.probs.sum(), leg.probs.max(), fronts, probs)

    @staticmethod
    def joined(legs: Sequence["Passed"]) -> "Passed":
        pruned, bounds, fronts, probs = zip(*legs, strict=True)
        all_fronts = [front for own in fronts for front in own]
        return Passed(sum(pruned), max(bounds), all_fronts, np.concatenate(probs))


def prune(merged: Merged, threshold: float, most: int) -> tuple[Found, int]:
    """What the pass has found, and its width. Beyond a width of `most` it overflows."""

    def digest(leg: Leg, arrived: Front | None) -> Passed:
        if arrived is not None:  # its vectors are large, and of no more use
            arrived = arrived._replace(vectors=arrived.vectors[:, :0].copy())
        return Passed.of(leg, arrived)

    flood = Flood(merged, digest, floor=threshold, limit=most)
    pruned, bound, fronts, probs = Passed.joined(*run(flood))

    def spell(places: np.ndarray) -> np.ndarray:
        if not fronts:
            return merged.spell(places, np.zeros((0, len(merged.stages) - 1), np.uint8))
        first, later, *_ = Front.joined(fronts)
        return merged.spell(first.take(places), later.take(places, axis=0))

    left_out = LeftOut(log_of(float(pruned)), log_of(float(bound)))
    return Found.of(np.log(probs), spell, left_out), flood.width
