"""Why an exploration stopped, and what to do next."""

import enum


class Status(enum.StrEnum):
    RUNNING = "running"
    EXHAUSTED = "exhausted"
    EPSILON = "epsilon"
    MAX_OUTCOMES = "max_outcomes"
    MAX_ROUNDS = "max_rounds"
    FULL = "full"
    INTERRUPTED = "interrupted"
    INVALID = "invalid"

    @property
    def code(self) -> int:
        """The integer that stands for this status inside `jit`."""
        return list(Status).index(self)

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "No limit has been reached yet; step or resume to go on.",
    Status.EXHAUSTED: "Every outcome above the cutoff is listed; there is nothing left to explore.",
    Status.EPSILON: "The unexplored mass is within epsilon; resume with a smaller one to go on.",
    Status.MAX_OUTCOMES: "Stopped at max_outcomes; resume with a larger one to go on.",
    Status.MAX_ROUNDS: "Stopped after max_rounds; resume to go on.",
    Status.FULL: "The table is full; give explore a larger max_bytes, or Explorer more capacity.",
    Status.INTERRUPTED: "Interrupted, with every finished round kept; resume to go on.",
    Status.INVALID: "The state or the condition is zero or holds NaN; state.validate() says where.",
}
