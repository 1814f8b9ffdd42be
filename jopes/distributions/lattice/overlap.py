"""On the host: prove a lattice zero by one layer, where its truncated norm cannot tell."""

import math
from collections.abc import Iterator

import numpy as np

from jopes._numerics import LN2
from jopes.distributions.lattice.gauge import Grid, normalised
from jopes.states.lattice import contracted, transposed

# A lattice is contracted whole if its sites times the size of a cut are no more than the first.
# Otherwise it is taken in strips, with cuts of the second size.
_MOST_WORK, _STRIP_CUT = 2**26, 2**8
# In nats: what round-off leaves of zero is hardly ever so steady.
STEADY = 0.05


def _strips(grid: Grid) -> Iterator[Grid]:
    """The whole lattice if it is narrow enough, or else overlapping sets of columns and of rows."""
    turns = sorted((grid, np.array(transposed(grid))), key=lambda x: x.shape[2] ** x.shape[1])
    height, width, bond, *_ = turns[0].shape
    if height * width * bond**width <= _MOST_WORK:
        yield turns[0]
        return
    for own in turns:
        width = max(int(math.log(_STRIP_CUT, own.shape[2])), 2)
        for first in range(0, own.shape[1], width // 2):
            yield own[:, first : first + width]


def _log_overlap(strip: Grid, seed: int) -> float:
    """With a random product state, on the values and on the legs that leave the strip."""
    rng, (height, width, _, side, *_, values) = np.random.default_rng(seed), strip.shape
    strip, log_scale = normalised(strip)
    rows = [list(row) for row in strip @ rng.standard_normal((height, width, 1, 1, 1, values, 1))]
    rows[0] = [tensor[:1] for tensor in rows[0]]
    for row in rows:
        row[0] = np.einsum("urdlp,lk->urdkp", row[0], rng.standard_normal((side, 1)))
        row[-1] = np.einsum("urdlp,rk->ukdlp", row[-1], rng.standard_normal((side, 1)))
    overlap, exponent = contracted(rows)
    return float(log_scale + LN2 * exponent + np.log(abs(overlap[0, 0])))


def has_overlap(grid: Grid, perturbed: Grid) -> bool:
    """Whether each strip has the same overlap in a `perturbed` copy. A zero one has not."""

    def is_steady(strips: tuple[Grid, Grid], seed: int) -> bool:
        return abs(_log_overlap(strips[0], seed) - _log_overlap(strips[1], seed)) < STEADY

    # An overlap can be faint by chance, but hardly twice.
    pairs = zip(_strips(grid), _strips(perturbed), strict=True)
    return all(is_steady(pair, 0) or is_steady(pair, 1) for pair in pairs)
