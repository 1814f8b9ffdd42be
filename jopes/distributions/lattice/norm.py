"""On the host: a lattice's boundaries below and its norm, and whether that norm is a state's.

Size cannot tell, as any norm may be right. But what round-off or truncation leaves of zero is not
the same twice.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jopes._numerics import LN2, resize
from jopes.distributions.lattice.above import round_off
from jopes.distributions.lattice.below import Boundaries, boundaries, whole_boundaries
from jopes.distributions.lattice.gauge import Grid, balanced, normalised
from jopes.distributions.lattice.measured import STEADY, Measured
from jopes.states.lattice import DOWN, LEFT, RIGHT, UP, contracted, transposed

# A lattice is contracted whole if its sites times the size of a cut are no more than the first.
# Otherwise it is taken in strips, with cuts of the second size.
_MOST_WORK, _STRIP_CUT = 2**26, 2**8


def _strips(grid: Grid) -> Iterator[Grid]:
    """The whole lattice if it is narrow enough, or else overlapping sets of columns and of rows."""
    turns = sorted((grid, np.array(transposed(grid))), key=lambda x: x.shape[2] ** x.shape[1])
    height, width, bond, *_ = turns[0].shape
    if height * width * bond**width <= _MOST_WORK:
        yield turns[0]
        return
    for turn in turns:
        width = max(int(math.log(_STRIP_CUT, turn.shape[2])), 2)
        for first in range(0, turn.shape[1], width // 2):
            yield turn[:, first : first + width]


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


def _has_overlap(grid: Grid, perturbed: Grid) -> bool:
    """Whether each strip has the same overlap in a `perturbed` copy. A zero one has not."""

    def is_steady(strips: tuple[Grid, Grid], seed: int) -> bool:
        return abs(_log_overlap(strips[0], seed) - _log_overlap(strips[1], seed)) < STEADY

    # An overlap can be faint by chance, but hardly twice.
    pairs = zip(_strips(grid), _strips(perturbed), strict=True)
    return all(is_steady(pair, 0) or is_steady(pair, 1) for pair in pairs)


class Contracted(NamedTuple):
    # The gauged tensors, and the log of the factor that the amplitudes lose in them.
    grid: Grid
    log_scale: float
    below: Boundaries
    # Of the squared norm of `grid`: -inf for zero, and NaN if the state's precision loses it.
    log_norm: float
    truncated: bool

    def agrees(self, other: "Contracted", nats: float) -> bool:
        return abs(self.log_norm - other.log_norm + 2 * (self.log_scale - other.log_scale)) < nats


class Contraction(NamedTuple):
    lattice: Measured
    bond: int
    # Whether the shapes alone show that the boundaries fit `bond`.
    full: bool
    isometric: bool

    def checked(self) -> Contracted:
        found = self._contract()
        if not np.isfinite(found.log_norm):
            return found
        if not self._survives_a_perturbation(found):
            return found._replace(log_norm=-np.inf)
        if not (found.truncated or self._survives_rounding(found)):
            return found._replace(log_norm=np.nan)
        return found

    def _whole(self, grid: Grid) -> tuple[Boundaries, float] | None:
        if self.isometric:
            return boundaries(grid, self.bond, isometric=True)
        tolerance = 0.0 if self.full else round_off(self.lattice.state.dtype)
        return whole_boundaries(grid, self.bond, tolerance)

    def _contract(self, perturbation: int | None = None) -> Contracted:
        grid = self.lattice.grid(perturbation)
        if not (np.isfinite(grid).all() and grid.any(axis=(2, 3, 4, 5, 6)).all()):
            return Contracted(grid, 0.0, np.zeros((0,) * 6), -np.inf, False)
        grid, log_scale = normalised(grid) if self.isometric else balanced(grid)
        # Balancing leaves round-off in the padding, for which a whole boundary has no room.
        rows = self.lattice.unpadded(grid)
        grid = np.array([[resize(x, grid.shape[2:]) for x in row] for row in rows])
        whole = self._whole(grid)
        below, log_norm = whole or boundaries(grid, self.bond, isometric=False)
        return Contracted(grid, log_scale, below, log_norm, whole is None)

    def _survives_a_perturbation(self, found: Contracted) -> bool:
        if self.full:
            return all(found.agrees(self._contract(seed), nats=1) for seed in range(2))
        # Truncation leaves more of zero than round-off does, but another amount at another bond.
        other = self._replace(bond=self.bond // 2 or 2) if found.truncated else self
        again = other._contract(perturbation=0)
        if not (found.truncated or again.truncated):
            return found.agrees(again, nats=1)
        lattice = self.lattice
        return found.agrees(again, STEADY) or _has_overlap(
            lattice.grid(), lattice.grid(perturbation=0)
        )

    def _survives_rounding(self, found: Contracted) -> bool:
        """Whether the state's own precision gives that norm from either end of the lattice.

        If a branch underflows on the way, the two ends lose different ones.
        """
        # The factor changes how every product is rounded.
        factor, (height, width, *_) = 0.9, found.grid.shape
        grid = self.lattice.rounded(factor * found.grid)
        turned = grid[:, ::-1].swapaxes(2 + LEFT, 2 + RIGHT)
        if not self.isometric:
            turned = turned[::-1].swapaxes(2 + UP, 2 + DOWN)
        expected = found.log_norm + 2 * height * width * np.log(factor)
        nats = np.finfo(grid.dtype).eps ** 0.25
        wholes = filter(None, map(self._whole, (grid, turned)))
        return all(abs(log_norm - expected) < nats for _, log_norm in wholes)
