"""The random numbers of a batch."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jopes._numerics import AnyArray, resize
from jopes.distributions.scan import CanonicalForm

# One double decides among at most this many strings, which leaves it 44 bits to spare.
_BITS_USED = 8


def _period(form: CanonicalForm) -> int:
    """How many steps one number serves."""
    return max(1, int(_BITS_USED / math.log2(form.width))) if form.dtype.itemsize > 4 else 1


def numbers_needed(form: CanonicalForm) -> int:
    """How many uniform numbers decide one outcome."""
    return -(-len(form.dims) // _period(form))


def by_step(
    form: CanonicalForm, numbers: Float[AnyArray, "needed lanes"]
) -> Float[AnyArray, "steps lanes"]:
    """Each number at the step where it is due, and zeros between."""
    needed, lanes = numbers.shape
    spaced = resize(numbers[:, None], (needed, _period(form), lanes))
    return spaced.reshape(-1, lanes)[: len(form.dims)]


def refreshed(
    fresh: Float[Array, " lanes"], used: Float[Array, " lanes"]
) -> Float[Array, " lanes"]:
    """The numbers for a step: those `used` and rescaled so far, unless `by_step` has new ones."""
    return jnp.where(fresh > 0, fresh.astype(used.dtype), used)
