"""The order of a Rényi entropy, and what one site adds to that entropy."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jopes._numerics import AnyArray, safe_log
from jopes.distributions.scan import Conditionals

# What stands in for `order - 1` at order 1. The beams' formulas keep their digits in that limit.
_NEXT_TO_ONE = 2.0**-60


class Order(NamedTuple):
    """As data, so that all orders share a program."""

    value: Float[AnyArray, ""]
    # `value - 1`, taken before rounding, and never zero.
    excess: Float[AnyArray, ""]

    @staticmethod
    def of(order: float, dtype: np.dtype) -> "Order":
        return Order(dtype.type(order), dtype.type(order - 1 or _NEXT_TO_ONE))

    @property
    def is_one(self) -> Bool[AnyArray, ""]:
        return self.excess == _NEXT_TO_ONE


class Growth(NamedTuple):
    """What a step adds, or several steps together."""

    entropy: Float[AnyArray, "..."]
    # The shares of the sum that the cutoff takes above round-off, and that lie within round-off.
    cut: Float[AnyArray, "..."]
    faint: Float[AnyArray, "..."]


def grow(
    order: Order, noise: Array, of_parents: Float[Array, " size"], given: Conditionals
) -> tuple[Float[Array, "width size"], Growth]:
    """From the log weights of prefixes to those of their children, of which the largest is 0."""
    kept, probs = given.kept > 0, given.kept + given.hidden
    log_probs = safe_log(probs)
    log_weights = of_parents[None] + jnp.where(probs > 0, order.value * log_probs, -np.inf)
    top = jnp.where(kept, log_weights, -jnp.inf).max()
    weights = jnp.exp(log_weights - top)
    total = jnp.where(kept, weights, 0).sum()
    growth = Growth(
        entropy=_gain(order, noise, of_parents, given, log_probs, top + jnp.log(total)),
        cut=jnp.where(given.hidden >= noise, weights, 0).sum() / total,
        faint=jnp.where(probs < noise, weights, 0).sum() / total,
    )
    return jnp.where(kept, log_weights - top, -jnp.inf), growth


def _gain(
    order: Order,
    noise: Float[Array, ""],
    log_weights: Float[Array, " size"],
    given: Conditionals,
    log_probs: Float[Array, "width size"],
    log_total_after: Float[Array, ""],
) -> Float[Array, ""]:
    """The entropy that a step adds: the log of the growth of the total weight, over `1 - order`."""
    weights = jnp.exp(log_weights)
    total = weights.sum()

    def from_the_change() -> Array:
        """Near order 1 the weight hardly changes, and a ratio of totals would have no digits."""
        changes = jnp.where(given.kept > 0, given.kept * jnp.expm1(order.excess * log_probs), 0)
        lost = jnp.where((given.hidden >= noise) & ~order.is_one, given.hidden, 0)
        return jnp.log1p((weights[None] * (changes - lost)).sum() / total)

    near_one = abs(order.excess) < 1 / 8
    log_growth = lax.cond(near_one, from_the_change, lambda: log_total_after - jnp.log(total))
    return -log_growth / order.excess
