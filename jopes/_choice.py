"""Turn uniform numbers into choices."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jopes._numerics import UNROLLED, total


def choose(
    weights: Float[Array, " options"], u: Float[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The option whose interval holds `u`, and where `u` lies in it. Never one of weight 0."""
    weights = weights.astype(u.dtype)  # `locate` keeps the digits of a double for any state
    # Both ways take the last option with weight whose left edge is not beyond the target.
    if len(weights) <= UNROLLED:
        target = u * total(weights)
        value, left, weight = jnp.int32(0), jnp.zeros_like(weights[0]), weights[0]
        edge = weights[0]
        for option in range(1, len(weights)):
            later = (weights[option] > 0) & (edge <= target)
            value = jnp.where(later, option, value)
            left, weight = jnp.where(later, edge, left), jnp.where(later, weights[option], weight)
            edge = edge + weights[option]
    else:
        rights = jnp.cumsum(weights)
        lefts, target = jnp.pad(rights[:-1], (1, 0)), u * rights[-1]
        options = jnp.arange(len(weights), dtype=jnp.int32)
        value = jnp.where((weights > 0) & (lefts <= target), options, 0).max()
        left, weight = lefts[value], weights[value]
    within = (target - left) / jnp.where(weight > 0, weight, 1)
    return value, jnp.minimum(within, 1 - jnp.finfo(within.dtype).epsneg)
