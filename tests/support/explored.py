"""A small state, and the check of an exploration of it."""

import jax
import numpy as np

from jopes import examples
from tests.support import reference

KEY = jax.random.key(0)


STATE = examples.random_mps(KEY, 9, 4, dims=[2] * 8 + [3])


TABLE = reference.born(STATE)


def check(result, table=TABLE):
    reference.assert_distinct(result.outcomes)
    np.testing.assert_allclose(result.probs, reference.lookup(table, result.outcomes), 1e-10)
    assert (np.diff(result.log_probs) <= 0).all()
    rest = table.copy()
    rest[tuple(result.outcomes.T)] = 0
    np.testing.assert_allclose(result.unexplored, rest.sum(), 1e-10)
    np.testing.assert_allclose(result.coverage, 1 - rest.sum(), atol=1e-12)
