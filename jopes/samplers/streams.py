"""The random numbers of a batch."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jopes._numerics import AnyArray, resize
from jopes.distributions.scan import Sweep

# One double decides among at most this many strings, which leaves it 44 bits to spare.
_BITS_USED = 8


def _period(sweep: Sweep) -> int:
    """How many steps one number serves."""
    return max(1, int(_BITS_USED / math.log2(sweep.width))) if sweep.dtype.itemsize > 4 else 1


def numbers_needed(sweep: Sweep) -> int:
    """How many uniform numbers decide one outcome."""
    return -(-len(sweep.dims) // _period(sweep))


def by_step(
    sweep: Sweep, numbers: Float[AnyArray, "needed lanes"]
) -> Float[AnyArray, "steps lanes"]:
    """Each number at the step where it is due, and zeros between."""
    needed, lanes = numbers.shape
    spaced = resize(numbers[:, None], (needed, _period(sweep), lanes))
    return spaced.reshape(-1, lanes)[: len(sweep.dims)]


def refreshed(
    fresh: Float[Array, " lanes"], used: Float[Array, " lanes"]
) -> Float[Array, " lanes"]:
    """The numbers for a step: those `used` and rescaled so far, unless `by_step` has new ones."""
    return jnp.where(fresh > 0, fresh.astype(used.dtype), used)
