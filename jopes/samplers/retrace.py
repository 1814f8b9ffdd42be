"""Follow known paths again, for the probability of every turn beside them."""

import jax
import numpy as np
from jaxtyping import Array, Int

from jopes._numerics import log_scaled, pick, resize
from jopes.distributions.run import Choice
from jopes.distributions.sweep import Conditionals, Masses, Sweep
from jopes.samplers.streams import Product


def retrace(sweep: Sweep, values: Int[np.ndarray, "paths steps"], lanes: int) -> Masses:
    """For each path, step and value: the path up to that step, followed by the value."""
    shape, last = (*values.shape, sweep.width), sweep.dims[-1]
    turns = Masses(np.empty(shape, sweep.dtype), np.empty(shape, bool))
    alone = np.arange(lanes, dtype=np.int32), np.ones(lanes, bool)
    for start in range(0, len(values), lanes):
        own = values[start : start + lanes]
        padded = resize(own.astype(np.int32), (lanes, own.shape[1]))
        _, found = sweep.scan(_visit, Product.one(lanes, sweep.dtype), padded.T, lanes)
        leaves = sweep.refine(padded, Masses(*(x[-1, :, :last] for x in found)), *alone)
        for whole, by_step, endings in zip(turns, found, leaves, strict=True):
            whole[start : start + lanes] = by_step.swapaxes(0, 1)[: len(own)]
            whole[start : start + lanes, -1, :last] = endings[: len(own)]
    return turns


def _visit(product: Product, given: Conditionals, value: Array) -> tuple[Product, Choice, Masses]:
    probs = given.kept + given.hidden
    mantissa, exponent = product.scaled()
    masses = Masses(log_scaled(mantissa[:, None] * probs, exponent[:, None]), given.hidden > 0)
    return product.times(jax.vmap(pick)(probs, value)), Choice(value), masses
