"""From the shapes alone: the bonds at which a lattice's boundaries lose nothing."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jopes.states.lattice import DOWN, LEFT, PHYSICAL, UP

# Far beyond any memory, so that larger ranks need not be told apart.
_LOG_HUGE = 40.0


class Ranks(NamedTuple):
    # Of the rows above, with the values of the latest row still open.
    above: int
    # Of the rows below, which have a ket and a bra.
    below: int
    # Of the rows above, once all their values are known.
    projected: int


def _across(log_legs: Float[np.ndarray, " columns"]) -> Float[np.ndarray, " columns"]:
    """What open legs of these sizes allow for the rank at the left of each column."""
    to_the_left = np.cumsum(log_legs) - log_legs
    return np.minimum(to_the_left, log_legs.sum() - to_the_left)


@functools.lru_cache(maxsize=32)
def full_ranks(shapes: tuple[tuple[int, ...], ...], width: int) -> Ranks:
    """`shapes` are those of the tensors row by row, with a leg for the values of a measurement."""
    rows = np.log(np.reshape(shapes, (-1, width, 5))).swapaxes(1, 2)
    above, below, projected = [], [np.zeros(width)], [np.zeros(width)]
    for row in rows:
        widened = projected[-1] + row[LEFT]
        above.append(np.minimum(widened, _across(row[DOWN] + row[PHYSICAL])))
        projected.append(np.minimum(widened, _across(row[DOWN])))
    for row in rows[:0:-1]:
        below.append(np.minimum(below[-1] + 2 * row[LEFT], _across(2 * row[UP])))
    logs = (min(np.max(own), _LOG_HUGE) for own in (above, below, projected))
    return Ranks(*(round(np.exp(log)) for log in logs))
