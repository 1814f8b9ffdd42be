"""The random numbers of a batch, and the probabilities of its prefixes."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jopes._choice import uniform
from jopes._numerics import inverse_power_of_two, log_scaled
from jopes.distributions.sweep import Sweep

# One double decides among at most this many strings, which leaves it 44 bits to spare.
_BITS_USED = 8


def number_source(sweep: Sweep, key: PRNGKeyArray, lanes: int) -> "Numbers":
    period = max(1, int(_BITS_USED / math.log2(sweep.width))) if sweep.dtype.itemsize > 4 else 1
    return Numbers(uniform(key, (-(-len(sweep.dims) // period), lanes), sweep.dtype), period)


class Numbers(NamedTuple):
    """Each lane's number is rescaled to its interval at each step, and replaced each `period`."""

    fresh: Float[Array, "periods lanes"]
    period: int

    def at(self, step: Int[Array, ""], used: Float[Array, " lanes"]) -> Float[Array, " lanes"]:
        return jnp.where(step % self.period == 0, self.fresh[step // self.period], used)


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


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
