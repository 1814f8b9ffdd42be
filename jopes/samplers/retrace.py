"""Follow known paths again, for the probability of every turn beside them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jopes._numerics import pick
from jopes.distributions.sweep import Choice, Conditionals, Masses, Sweep
from jopes.samplers.streams import Product


class Turns(NamedTuple):
    """The log probability of a path's first steps followed by each value, and which are cut."""

    logs: Float[np.ndarray, "paths steps width"]
    cut: Bool[np.ndarray, "paths steps width"]


def retrace(sweep: Sweep, values: Int[np.ndarray, "paths steps"], lanes: int) -> Turns:
    shape = *values.shape, sweep.width
    turns = Turns(np.empty(shape, sweep.dtype), np.empty(shape, bool))
    for start in range(0, len(values), lanes):
        own = values[start : start + lanes]
        batch = _retrace(sweep, np.pad(own, [(0, lanes - len(own)), (0, 0)]))
        for whole, part in zip(turns, batch, strict=True):
            whole[start : start + lanes] = np.asarray(part)[: len(own)]
    return turns


@jax.jit
def _retrace(sweep: Sweep, values: Int[Array, "lanes steps"]) -> list[Array]:
    def visit(product: Product, given: Conditionals, value: Array) -> tuple[Product, Choice, Any]:
        probs = given.kept + given.hidden
        masses = Masses(product.log_times(probs), given.hidden > 0)
        return product.times(jax.vmap(pick)(probs, value)), Choice(value), masses

    lanes, last = len(values), sweep.dims[-1]
    _, turns = sweep.scan(visit, Product.one(lanes, sweep.dtype), values.T.astype(jnp.int32), lanes)
    alone = jnp.arange(lanes, dtype=jnp.int32), jnp.ones(lanes, bool)
    leaves = sweep.refine(values, Masses(*(x[-1, :, :last] for x in turns)), *alone)
    return [
        x.at[-1, :, :last].set(new).swapaxes(0, 1) for x, new in zip(turns, leaves, strict=True)
    ]
