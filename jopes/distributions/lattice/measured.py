"""On the host: a lattice's tensors with a leg for the measured values, and their ranks."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jopes._numerics import LN2, einsum, resize
from jopes.distributions.lattice.gauge import Grid, normalised
from jopes.distributions.measurement import Measurement
from jopes.states.lattice import DOWN, LEFT, PEPS, PHYSICAL, UP, Rows, dense, in_rows
from jopes.states.packing import unpack

# Far beyond any memory, so that larger ranks need not be told apart.
_LOG_HUGE = 40.0

# By so many units in their last place, a perturbation changes the state's numbers.
_PERTURBATION = 8
# In nats: what round-off leaves of zero is hardly ever so steady.
STEADY = 0.05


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
    logs = (min(np.max(ranks), _LOG_HUGE) for ranks in (above, below, projected))
    return Ranks(*(round(np.exp(log)) for log in logs))


class Measured(NamedTuple):
    state: PEPS
    measurement: Measurement

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        pairs = zip(self.state.shapes, self.measurement.shapes, strict=True)
        return tuple((*shape[:-1], values) for shape, (values, _) in pairs)

    def grid(self, perturbation: int | None = None) -> Grid:
        """In double precision. `perturbation` seeds a slight change, which no zero survives."""
        tensors, shape = self.state.definition()[0], self.state.block.shape[1:]
        block = np.stack([resize(tensor, shape) for tensor in tensors])
        block = block.astype(np.result_type(block.dtype, float))
        if perturbation is not None:
            noise = np.random.default_rng(perturbation).standard_normal(block.shape)
            block *= 1 + _PERTURBATION * float(np.finfo(self.state.dtype).eps) * noise
        if (maps := self.measurement.maps()) is not None:
            block = einsum("nurdlp,nvp->nurdlv", block, maps[:, :, 0])
        return block.reshape(*self.state.shape, *block.shape[1:])

    def unpadded(self, grid: Grid) -> Rows:
        return in_rows(unpack([np.concatenate(grid)], self.shapes), self.state.shape[1])

    def rounded(self, array: np.ndarray) -> np.ndarray:
        """In the state's precision."""
        real = np.finfo(self.state.dtype).dtype
        return array.astype(np.result_type(real, np.complex64) if np.iscomplexobj(array) else real)

    def table(self) -> tuple[Float[np.ndarray, " outcomes"], float]:
        """The root of each outcome's probability, and the log of the squared norm."""

        def amplitudes(grid: Grid) -> tuple[np.ndarray, float]:
            grid, log_scale = normalised(grid)
            vector, exponent = dense(self.unpadded(grid))
            size = np.linalg.norm(vector)
            return vector / size, float(log_scale + LN2 * exponent + np.log(size))

        (vector, log_size), (perturbed, _) = (
            amplitudes(self.grid()),
            amplitudes(self.grid(perturbation=0)),
        )
        return abs(vector), 2 * log_size if np.linalg.norm(vector - perturbed) < STEADY else -np.inf
