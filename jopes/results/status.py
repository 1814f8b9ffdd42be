"""Why an exploration stopped, and what to do next."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Status(enum.StrEnum):
    RUNNING = "running"
    EXHAUSTED = "exhausted"
    EPSILON = "epsilon"
    MAX_OUTCOMES = "max_outcomes"
    MAX_ROUNDS = "max_rounds"
    FULL = "full"
    INTERRUPTED = "interrupted"
    INVALID = "invalid"
    CUTOFF = "cutoff"
    BUDGET = "budget"

    @property
    def code(self) -> int:
        """The integer that stands for this status inside `jit`."""
        return list(Status).index(self)

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "No limit has been reached yet; step or resume to go on.",
    Status.EXHAUSTED: "Every outcome above the cutoff is listed; what is unexplored lies below it.",
    Status.EPSILON: "The unexplored mass is within epsilon; resume with a smaller one to go on.",
    Status.MAX_OUTCOMES: "Stopped at max_outcomes; resume with a larger one to go on.",
    Status.MAX_ROUNDS: "Stopped after max_rounds; resume to go on.",
    Status.FULL: "The table is full; give explore a larger max_bytes, or Explorer more capacity.",
    Status.INTERRUPTED: "Interrupted, with every finished round kept; resume to go on.",
    Status.INVALID: "The state or the condition is zero or holds NaN; state.validate() says where.",
    Status.CUTOFF: "The cutoff hides more than epsilon; start again with a smaller one, or with 0.",
    Status.BUDGET: "The budget ran out; raise it.",
}


def reached(log_open: Any, log_hidden: Any, log_epsilon: Any) -> dict[Status, Any]:
    """Whether each way of being done with the unexplored mass holds, on the host or under `jit`.

    The first that holds counts. An epsilon of 0 asks only for all that is above the cutoff.
    """
    xp = jnp if isinstance(log_open, jax.Array) else np
    out_of_reach = (log_hidden > log_epsilon) & (log_epsilon > -np.inf)
    return {
        Status.CUTOFF: out_of_reach & (log_open <= log_epsilon),
        Status.EXHAUSTED: log_open == -np.inf,
        Status.EPSILON: xp.logaddexp(log_open, log_hidden) <= log_epsilon,
    }
