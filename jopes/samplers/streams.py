"""The random numbers of a batch, and the probabilities of its prefixes."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jopes._numerics import inverse_power_of_two, log_scaled
from jopes.distributions.sweep import Sweep

# One double decides among at most this many strings, which leaves it 44 bits to spare.
_BITS_USED = 8


def _period(sweep: Sweep) -> int:
    """How many steps one number serves."""
    return max(1, int(_BITS_USED / math.log2(sweep.width))) if sweep.dtype.itemsize > 4 else 1


def numbers_needed(sweep: Sweep) -> int:
    """How many uniform numbers decide one outcome."""
    return -(-len(sweep.dims) // _period(sweep))


def refreshed(
    sweep: Sweep,
    numbers: Float[Array, "needed lanes"],
    step: Int[Array, ""],
    used: Float[Array, " lanes"],
) -> Float[Array, " lanes"]:
    """The numbers for `step`: those `used` and rescaled so far, or new ones when they are due."""
    period = jnp.int32(_period(sweep))
    fresh = lax.dynamic_index_in_dim(numbers, lax.div(step, period), keepdims=False)
    return jnp.where(lax.rem(step, period) == 0, fresh, used)


class Product(NamedTuple):
    """A running product as mantissa and exponent. A sum of logs would round at every step."""

    mantissa: Float[Array, " lanes"]
    exponent: Int[Array, " lanes"]

    @staticmethod
    def one(lanes: int, dtype: np.dtype) -> "Product":
        return Product(jnp.ones(lanes, dtype), jnp.zeros(lanes, jnp.int32))

    def times(self, factor: Float[Array, " lanes"]) -> "Product":
        product = self.mantissa * factor
        inverse, exponent = inverse_power_of_two(product)
        return Product(product * inverse, self.exponent + exponent)

    def log(self) -> Float[Array, " lanes"]:
        return log_scaled(self.mantissa, self.exponent)

    def log_times(self, factors: Float[Array, "lanes count"]) -> Float[Array, "lanes count"]:
        return log_scaled(self.mantissa[:, None] * factors, self.exponent[:, None])


def host_uniform(
    rng: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype
) -> Float[np.ndarray, "..."]:
    """Like `uniform`, never exactly 0."""
    return np.maximum(rng.random(shape, dtype), np.finfo(dtype).eps / 4)


def host_generator(key: PRNGKeyArray, stream: int = 0) -> np.random.Generator:
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), stream])
