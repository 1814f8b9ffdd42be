"""The state that is left after measuring some sites."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jopes.distributions.base import Distribution
from jopes.distributions.collapse.chain import project_chain
from jopes.distributions.collapse.condition import Condition
from jopes.distributions.collapse.dense import project_dense
from jopes.distributions.collapse.norms import normalised
from jopes.distributions.collapse.tree import project_tree
from jopes.distributions.measure import measure, state_of
from jopes.distributions.measurement import as_given, only_on
from jopes.distributions.underflow import check_condition_in_range
from jopes.runtime.compiling import runs_now
from jopes.runtime.placement import on_the_states_device
from jopes.states.base import State, to_device
from jopes.states.chain import Chain
from jopes.states.dense import Dense
from jopes.states.tree import Tree


@on_the_states_device
def collapse(
    state: State, given: Mapping[int, Any], *, basis: Any = None, povm: Any = None
) -> State:
    """The normalised state of the other sites, once the sites of `given` have shown those values.

    Args:
        state: A chain, a tree or a dense state, pure or mixed.
        given: The value of each measured site. The sites that are left keep their order, and are
            numbered from 0 again.
        basis: As for `measure`. Only the sites of `given` are turned.
        povm: As for `measure`, and also only for the sites of `given`.

    The result is of the kind of `state`. A pure state keeps its phase, unless there is a POVM. An
    effect of rank above one makes it mixed: an `LPTN`, a `TTO` or a density matrix.

    This is differentiable, and works under `jit`, and under `vmap` over the values. An impossible
    outcome is an error, or under those a state of NaN.
    """
    state = state_of(state, "collapse")
    given = as_given(given, state.num_sites)
    if len(given) == state.num_sites:
        raise ValueError(
            "given has a value for every site, so no state is left; jopes.log_prob and "
            "jopes.log_amplitude take whole outcomes"
        )
    distribution = measure(state, given=given, **only_on(given, state.dims, basis, povm))
    if not runs_now(distribution):
        return _collapse_in_jax(distribution)
    check_condition_in_range(distribution, in_stretches=True)
    # In NumPy, as the gauge is, since nearly every call has new shapes that would have to compile.
    with np.errstate(all="ignore"):
        collapsed = _collapse(jax.tree.map(np.asarray, distribution))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(collapsed)):
        state.validate()
        raise ValueError(f"the state after measuring is zero, or beyond the range of {state.dtype}")
    return jax.tree.map(to_device, collapsed)


def _collapse(distribution: Distribution) -> State:
    state, condition = distribution.state, Condition.of(distribution)
    if isinstance(state, Chain):
        return normalised(project_chain(state, condition))
    if isinstance(state, Tree):
        return normalised(project_tree(state, condition))
    if isinstance(state, Dense):
        return project_dense(state, condition)
    raise TypeError(f"collapse takes a chain, a tree or a Dense state, not {state!r}")


_collapse_in_jax = jax.jit(_collapse)
