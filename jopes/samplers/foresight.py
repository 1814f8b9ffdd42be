"""Foresee from a few draws that an answer is far too long, so as to refuse it at once.

A sum over all outcomes is the mean of its terms over their chances of being drawn. That is Knuth's
estimate of the size of a search tree.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jopes._choice import choose
from jopes._numerics import log_total, pick, safe_log
from jopes.distributions.base import Distribution
from jopes.distributions.canonical import eager_form
from jopes.distributions.scan import Conditionals
from jopes.distributions.segment import Choice
from jopes.runtime.random import host_uniform

Logs = Float[np.ndarray, "groups draws"]

# An estimate is `_MARGIN` times too high with a chance of at most its inverse, by Markov's
# inequality. So the median of the groups is that with a chance below 3e-6, whatever the state.
_GROUPS, _DRAWS, _MARGIN = 32, 32, 8
# A share of all those draws is this much too high with a chance of 1e-9, by Hoeffding's.
_SHARE_MARGIN = 0.1


def fewest_with(
    distribution: Distribution, cutoff: float | None, log_chance: Callable[[Logs], Logs]
) -> float:
    """The log of a lower bound on the length of a list, which takes each outcome by chance.

    `log_chance` gives the log of that from the outcome's log probability.
    """
    # From even chances, which find the tails, to the distribution's own.
    log_probs, log_drawn = _draw(distribution, cutoff, np.linspace(0, 1, _DRAWS))
    estimates = log_total(log_chance(log_probs) - log_drawn) - math.log(_DRAWS)
    return float(np.sort(estimates)[_GROUPS // 2]) - math.log(_MARGIN)


def fewest_to_cover(distribution: Distribution, cutoff: float | None, epsilon: float) -> float:
    """The log of a lower bound on the number of outcomes that hold all but `epsilon`."""
    ascending = np.sort(_draw(distribution, cutoff, np.ones(_DRAWS))[0], axis=None)
    # So much mass must come from outcomes that are no likelier than each of those drawn.
    needed = np.arange(1, len(ascending) + 1) / len(ascending) - _SHARE_MARGIN - epsilon
    return float((np.log(needed[needed > 0]) - ascending[needed > 0]).max(initial=0))


def _draw(
    distribution: Distribution, cutoff: float | None, powers: Float[np.ndarray, " draws"]
) -> tuple[Logs, Logs]:
    """Draws by the conditionals to some `powers`: their probabilities, and their chances."""
    form, count = eager_form(distribution, cutoff), _GROUPS * _DRAWS
    lanes, rng = min(distribution.lanes, count), np.random.default_rng(0)
    powers = np.resize(powers, count + lanes).astype(form.dtype)
    batches = []
    for first in range(0, count, lanes):
        numbers = host_uniform(rng, (len(form.dims), lanes), form.dtype)
        _, by_step = form.scan(_visit, powers[first : first + lanes], numbers, lanes)
        batches.append([safe_log(x).sum(axis=0) for x in by_step])
    log_probs, log_drawn = np.hstack(batches, dtype=float)[:, :count].reshape(2, _GROUPS, _DRAWS)
    return log_probs, log_drawn


def _visit(powers: Array, given: Conditionals, u: Array) -> tuple[Array, Choice, tuple[Array, ...]]:
    weights = jnp.where(given.kept > 0, given.kept ** powers[:, None], 0)
    values, _ = jax.vmap(choose)(weights, u)
    chances = jax.vmap(pick)(weights, values) / weights.sum(axis=1)
    return powers, Choice(values), (jax.vmap(pick)(given.kept, values), chances)
