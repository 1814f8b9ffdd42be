"""Cut a weighted list down to a fixed length, without bias and without changing its total.

This is the resampling of Fearnhead and Clifford (2003). The heavy entries stay as they are. The
light ones are sampled in proportion to their weight, and those drawn share it equally.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jopes._numerics import take

# Lighter entries count as this heavy, so that none underflows and is lost while there is room.
_LOG_LEAST = -60.0
# A chance of 1, in fixed point.
_ONE = 2**30


class Thinned(NamedTuple):
    # Where each survivor stood, in the old order. A spare slot has the log weight -inf.
    picks: Int[Array, " slots"]
    log_weights: Float[Array, " slots"]
    # Which of the old entries were sure to stay.
    certain: Bool[Array, " entries"]


def thin(log_weights: Float[Array, " entries"], slots: int, u: Float[Array, ""]) -> Thinned:
    """At most `slots` of the entries, whose largest log weight is 0. `u` is uniform in (0, 1).

    The sample is systematic: each stretch of the list keeps its weight, but for one light entry.
    """
    alive = log_weights > -jnp.inf
    weights = jnp.where(alive, jnp.exp(jnp.maximum(log_weights, _LOG_LEAST)), 0)
    threshold = _threshold(weights, slots)
    certain = alive & (weights >= threshold)
    # A little short, so that round-off never draws one too many.
    chances = weights * ((1 - 16 * float(np.finfo(weights.dtype).eps)) / threshold)
    stays = certain | _systematic(jnp.where(alive & ~certain, chances, 0), u)

    places = jnp.cumsum(stays, dtype=jnp.int32)
    picks = jnp.zeros(slots, jnp.int32)
    picks = picks.at[jnp.where(stays, places - 1, slots)].set(
        jnp.arange(len(stays), dtype=jnp.int32), mode="drop", wrap_negative_indices=False
    )
    logs = take(log_weights, picks)
    # A light entry that stays is divided by its chance of staying.
    boost = jnp.maximum(jnp.log(threshold) - jnp.maximum(logs, _LOG_LEAST), 0)
    filled = jnp.arange(slots, dtype=jnp.int32) < places[-1]
    return Thinned(picks, jnp.where(filled, logs + boost, -jnp.inf), certain)


def _threshold(weights: Float[Array, " entries"], slots: int) -> Float[Array, ""]:
    """The t at which the chances `min(weight / t, 1)` sum to `slots`; 0 if there is room for all.

    Newton's method comes down to it in a few passes, where a sort would take far longer.
    """

    def lower(guesses: tuple[Array, Array]) -> tuple[Array, Array]:
        """From the last two guesses to the next two."""
        _, guess = guesses
        light = weights <= guess
        free = (slots - (~light).sum(dtype=jnp.int32)).astype(weights.dtype)
        # Only round-off can leave no slot free, and then the search is over.
        return guess, jnp.where(free > 0, jnp.where(light, weights, 0).sum() / free, jnp.inf)

    crowded = (weights > 0).sum(dtype=jnp.int32) > slots
    first = jnp.where(crowded, weights.sum() / slots, 0)
    start = jnp.full_like(first, jnp.inf), first
    return lax.while_loop(lambda guesses: guesses[1] < guesses[0], lower, start)[0]


def _systematic(chances: Float[Array, " entries"], u: Float[Array, ""]) -> Bool[Array, " entries"]:
    """The entries at which the running sum, from `u` on, passes a whole number.

    In fixed point the whole part may overflow, and no digit of the rest is lost along the list.
    """
    steps, start = ((x * _ONE).astype(jnp.int32) for x in (chances, u))
    fractions = (jnp.append(jnp.int32(0), jnp.cumsum(steps, dtype=jnp.int32)) + start) & (_ONE - 1)
    return fractions[1:] < fractions[:-1]
