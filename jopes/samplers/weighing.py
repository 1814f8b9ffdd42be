"""The probabilities of shots whose hidden values were drawn and forgotten."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec, Sharding
from jaxtyping import Array, Float, Int

from jopes._numerics import AnyArray, pick
from jopes.distributions.base import Distribution, to_steps
from jopes.distributions.gauging import steered_sweep_later
from jopes.distributions.run import Choice
from jopes.distributions.sweep import Conditionals, Sweep
from jopes.results.samples import Samples
from jopes.runtime.compiling import outside_any_trace
from jopes.runtime.distinct import map_distinct
from jopes.samplers.streams import Product


def weigh(
    sweep: Sweep, values: Int[AnyArray, "lanes steps"], used: int | None = None
) -> Float[AnyArray, " lanes"]:
    """The log probabilities of the first `used` outcomes, which are known to be possible."""
    lanes = len(values)
    start, by_step = Product.one(lanes, sweep.dtype), values.T.astype(np.int32)
    product, _ = sweep.scan_apart(_follow, start, by_step, lanes, used or lanes)
    return Product(*map(sweep.xp.asarray, product)).log()


def _follow(product: Product, given: Conditionals, value: Array) -> tuple[Product, Choice, None]:
    probs = jax.vmap(pick)(given.kept + given.hidden, value)
    # Amplitudes can draw what a density matrix rounds to zero.
    probs = jnp.where(probs > 0, jnp.minimum(probs, 1), np.finfo(probs.dtype).eps)
    return product.times(probs), Choice(value), None


def weighed_later(distribution: Distribution, outcomes: Int[AnyArray, "count sites"]) -> Samples:
    """Shots whose `log_probs` are worked out when they are read, wherever that is.

    The work holds none of the caller's arrays, which may by then be changed, donated or deleted.
    """
    sweep, lanes = steered_sweep_later(distribution), distribution.lanes
    values = to_steps(distribution.order, np.array(outcomes))
    place = outcomes.sharding if outcomes.committed else None
    double = jax.enable_x64.value

    def pending(count: int) -> Float[Array, " count"]:
        same = jax.enable_x64.value == double  # even an equal value would make JAX compile again
        with outside_any_trace(), contextlib.nullcontext() if same else jax.enable_x64(double):
            own = sweep()
            logs = map_distinct(functools.partial(weigh, own), values[:count], lanes, own.dtype)
            return _put(logs, place)

    return Samples._deferred(outcomes, pending, distribution.dims)


def _put(logs: Float[np.ndarray, " count"], place: Sharding | None) -> Float[Array, " count"]:
    """On a mesh, without waiting for other processes, which may never read theirs."""
    if not isinstance(place, NamedSharding):
        return jax.device_put(logs, place)
    whole = NamedSharding(place.mesh, PartitionSpec())
    return jax.make_array_from_callback(logs.shape, whole, logs.__getitem__)
