"""The random numbers of a batch, and the probabilities of its prefixes."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jopes._numerics import AnyArray, inverse_power_of_two, log_scaled, resize, two_to_the
from jopes.distributions.sweep import Sweep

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


class Product(NamedTuple):
    """A running product as mantissa and exponent. A sum of logs would round at every step."""

    mantissa: Float[AnyArray, " lanes"]
    exponent: Int[AnyArray, " lanes"]

    @staticmethod
    def one(lanes: int, dtype: np.dtype) -> "Product":
        return Product(np.ones(lanes, dtype), np.zeros(lanes, np.int32))

    def scaled(self) -> "Product":
        """With the mantissa between 1 and 2, so that no factor makes it underflow."""
        inverse, exponent = inverse_power_of_two(self.mantissa)
        return Product(self.mantissa * inverse, self.exponent + exponent)

    def times(self, factor: Float[Array, " lanes"]) -> "Product":
        # Scaling before the product, and not after, keeps the exponent out of the choice's loop.
        mantissa, exponent = self.scaled()
        return Product(mantissa * factor, exponent)

    def plus(self, later: "Product") -> "Product":
        """The sum with a term whose exponent is no higher, unless this is still zero."""
        exponent = jnp.where(self.mantissa > 0, self.exponent, later.exponent)
        scale = two_to_the(later.exponent - exponent, self.mantissa.dtype)
        return Product(self.mantissa + later.mantissa * scale, exponent)

    def log(self) -> Float[AnyArray, " lanes"]:
        return log_scaled(*self)
