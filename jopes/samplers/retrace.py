"""Follow known paths again, for the probability of every turn beside them."""

import numpy as np
from jaxtyping import Int

from jopes._numerics import log_scaled, resize
from jopes.distributions.scan import CanonicalForm, Masses


def retrace(form: CanonicalForm, values: Int[np.ndarray, "paths steps"], lanes: int) -> Masses:
    """For each path, step and value: the path up to that step, followed by the value."""
    shape, last = (*values.shape, form.width), form.dims[-1]
    turns = Masses(np.empty(shape, form.dtype), np.empty(shape, bool))
    alone = np.arange(lanes, dtype=np.int32), np.ones(lanes, bool)
    for start in range(0, len(values), lanes):
        batch = values[start : start + lanes]
        padded = resize(batch.astype(np.int32), (lanes, batch.shape[1]))
        (mantissas, exponents), signed, _ = form.follow(padded)
        logs = log_scaled(mantissas[..., None] * abs(signed), exponents[..., None])
        found = Masses(logs, signed < 0)
        leaves = form.refine(padded, Masses(*(x[-1, :, :last] for x in found)), *alone)
        for whole, by_step, endings in zip(turns, found, leaves, strict=True):
            whole[start : start + lanes] = by_step.swapaxes(0, 1)[: len(batch)]
            whole[start : start + lanes, -1, :last] = endings[: len(batch)]
    return turns
