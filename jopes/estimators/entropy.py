"""Rényi entropies of the outcomes, and of the Pauli strings."""

import dataclasses
import math
from typing import Literal

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jopes._checks import check_real
from jopes._numerics import LN2
from jopes.distributions.base import Distribution
from jopes.distributions.measure import as_distribution, pauli_in_any_order
from jopes.estimators.beam_entropy import beam_entropy
from jopes.estimators.estimate import Estimate
from jopes.estimators.stratified import stratified_sample
from jopes.estimators.survey_entropy import _from_sample
from jopes.estimators.verification import verified
from jopes.runtime.placement import on_the_states_device
from jopes.states.base import State

Method = Literal["beam", "opes", "plain"]


@on_the_states_device
def entropy(
    state: State | Distribution,
    key: PRNGKeyArray,
    *,
    order: float = 1,
    budget: int = 2000,
    method: Method | None = None,
    cutoff: float | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """The Rényi entropy of the outcomes in nats; order 1 is Shannon's.

    Order 1 is unbiased. Any other is the log of an unbiased estimate, which leaves a bias of the
    order of `stderr**2`. The result is not `reliable` if its error bar shows signs of being wrong.

    For a PEPS with a truncated boundary it is the entropy of the distribution that is drawn from,
    and the result is `approximate`. Its error bar leaves out the distance to the true state.

    Args:
        budget: The number of draws, or of prefixes in all beams together.
        method: By default "opes" for order 1, and otherwise "beam", which follows the prefixes
            that weigh most in the sum. "opes" and "plain" draw outcomes as `expectation` does.
    """
    if not 0 < (order := check_real("order", order)) < math.inf:
        raise ValueError(f"order must be positive and finite, got {order}")
    if method is None:
        method = "opes" if order == 1 else "beam"
    state = as_distribution(state, mesh) if isinstance(mesh, Mesh) else as_distribution(state)
    if method == "beam":
        estimate = beam_entropy(state, key, order, budget, cutoff, mesh)
    elif method in ("opes", "plain"):
        rows = stratified_sample(state, key, budget, method, cutoff, mesh, look_ahead=True)
        estimate = _from_sample(rows, order, sum(map(math.log, state.dims)))
    else:
        raise ValueError(f"method must be 'beam', 'opes' or 'plain', got {method!r}")
    estimate = verified(estimate, state, order, cutoff, from_beams=method == "beam")
    return dataclasses.replace(estimate, approximate=state.approximate)


@on_the_states_device
def magic(
    state: State | Distribution,
    key: PRNGKeyArray,
    *,
    order: float = 2,
    budget: int = 2000,
    method: Method | None = None,
    cutoff: float | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """The stabilizer Rényi entropy of a pure state of qubits, in nats. See `entropy`.

    A tree is laid out as a chain without truncation, if that needs no bond above 256.
    """
    strings = pauli_in_any_order(state)
    estimate = entropy(
        strings, key, order=order, budget=budget, method=method, cutoff=cutoff, mesh=mesh
    )
    return dataclasses.replace(estimate, value=estimate.value - strings.num_sites * LN2)
