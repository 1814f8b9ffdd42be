"""No time counts unless its answer is right. Each check also holds jopes against the other side."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

import jopes

_CHECKED_ROWS = 256


class WrongAnswer(Exception):
    pass


def require(condition: Any, problem: str) -> None:
    if not condition:
        raise WrongAnswer(problem)


def probabilities(
    name: str, state: Any, outcomes: Int[Any, "count sites"], probs: Float[Any, " count"]
) -> None:
    """A spread of the outcomes has the probabilities that `jopes.log_prob` gives."""
    require(len(probs), f"{name} gives no outcome")
    rows = np.linspace(0, len(probs) - 1, _CHECKED_ROWS).astype(int)
    given = np.asarray(probs)[rows]
    expected = np.exp(jopes.log_prob(state, np.asarray(outcomes)[rows]))
    # An interval's width has an absolute error, which matters where it is narrow.
    close = np.isclose(given, expected, rtol=1e-6, atol=1e-12 * given.max())
    require(close.all(), f"{name} gives the probabilities {given[~close]}, not {expected[~close]}")


def law(name: str, state: Any, outcomes: Int[Any, "count sites"]) -> None:
    """The shots are as likely on average as jopes' own, which a wrong state or order is not."""
    theirs = np.asarray(jopes.log_prob(state, np.asarray(outcomes)[:_CHECKED_ROWS]))
    ours = np.asarray(jopes.sample(state, jax.random.key(2), _CHECKED_ROWS).log_probs)
    error = ours.std() * (1 / len(theirs) + 1 / len(ours)) ** 0.5
    difference = abs(theirs.mean() - ours.mean())
    require(difference <= 6 * error, f"the shots of {name} are {difference / error:.1f} σ off")


def exploration(state: Any, result: Any) -> None:
    probabilities("explore", state, result.outcomes, result.probs)
    rows = np.ascontiguousarray(result.outcomes)
    distinct = np.unique(rows.view(f"V{rows[0].nbytes}"))
    require(len(distinct) == len(rows), "explore repeats an outcome")
    require(abs(result.coverage + result.unexplored - 1) < 1e-9, "explore loses probability")
