"""Find out whether a condition or an outcome is beyond the range of the state's type.

It can favour one branch of the state at some sites and another later; see `states.branches`.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int

from jopes._numerics import AnyArray, rescale
from jopes.distributions.base import Distribution
from jopes.states.branches import Link, chain_loses, log_floor, tree_loses
from jopes.states.chain import Chain
from jopes.states.mpo import MPO
from jopes.states.tree import Tree, upwards
from jopes.states.vanishing import Node

# The least share of its bond's largest index that another may have, or None for any.
Floor: TypeAlias = Float[AnyArray, ""] | None


def headroom(dtype: np.dtype) -> int:
    """The power of two by which a step's terms can be raised, and their sum not overflow."""
    return int(jnp.finfo(dtype).maxexp) - 28


def watched(
    step: Callable[..., AnyArray], inputs: Sequence[AnyArray], floor: Floor
) -> tuple[Inexact[AnyArray, "..."], Int[AnyArray, ""]]:
    """`rescale(step(*inputs))`, with NaN for an entry that is below `floor` and not zero.

    `step` is linear in each input. These are raised first, so that an entry which falls out of
    range is seen before it becomes zero.
    """
    if floor is None:
        return rescale(step(*inputs))
    raised = headroom(floor.dtype) // len(inputs)
    result = step(*(x * 2.0**raised for x in inputs))
    mantissas, exponent = rescale(result)
    is_faint = (abs(mantissas) < floor) & (result != 0)
    return jnp.where(is_faint, jnp.nan, mantissas), exponent - raised * len(inputs)


def loses_a_branch(distribution: Distribution) -> bool:
    """Whether contracting the conditioned network loses a part that counts in the end."""
    if not _is_rare(distribution):
        return False
    state, floor = distribution.state, log_floor(distribution.real_dtype)
    if isinstance(state, Chain):
        return chain_loses(_links(distribution), floor)
    if isinstance(state, Tree):
        return tree_loses(_tree_nodes(distribution, state), floor)
    return False


def collapse_loses_a_branch(distribution: Distribution) -> bool:
    """`collapse` also multiplies each stretch of a chain's given sites on its own.

    A stretch can span twice the range that the chain does when it is contracted from an end.
    """
    if not isinstance(distribution.state, Chain) or not _is_rare(distribution):
        return False
    links, kept = _links(distribution), set(distribution.sites)
    floor = log_floor(distribution.real_dtype)
    stretches = (
        [links[site] for site in sites]
        for is_kept, sites in itertools.groupby(range(len(links)), kept.__contains__)
        if not is_kept
    )
    underflows = any(chain_loses(stretch, floor) for stretch in stretches)
    return underflows and chain_loses(links, floor / 2, log_share=floor / 2)


def refuse_condition(dtype: np.dtype) -> NoReturn:
    remedy = "use double precision, or " if np.finfo(dtype).bits < 64 else ""
    raise ValueError(
        f"the condition is beyond the range of {dtype}: some of its sites make a part of the state "
        f"underflow that others favour again; {remedy}give fewer sites"
    )


def _is_rare(distribution: Distribution) -> bool:
    """What underflows is so small that it can only count beside a very unlikely condition."""
    return not float(distribution.log_prob_given) > log_floor(distribution.real_dtype) / 2


def _maps(distribution: Distribution) -> list[Inexact[np.ndarray, "rows dim"]]:
    """Each site's measurement, with its values and its traced-out leg as one."""
    measurement = jax.tree.map(np.asarray, distribution.measurement)
    sites = zip(measurement.maps(), measurement.shapes, distribution.state.dims, strict=True)
    return [
        own[:values, :traced_out, :dim].reshape(-1, dim) for own, (values, traced_out), dim in sites
    ]


def _links(distribution: Distribution) -> list[Link]:
    """The measured chain. The sums over an MPO's values leave no leg open."""
    state, links = distribution.state, []
    for site, own in zip(state.definition()[0], _maps(distribution), strict=True):
        left, dim, *_, right = site.shape
        if isinstance(state, MPO):
            effect = own.T @ own.conj()
            link = effect.reshape(1, -1) @ site.reshape(left, dim * dim, right)
        else:
            link = own @ site.reshape(left, dim, -1)
        links.append(link.reshape(left, -1, right))
    return links


def _tree_nodes(distribution: Distribution, state: Tree) -> list[Node]:
    leaves = [Node(own.T, site, [None]) for site, own in enumerate(_maps(distribution))]
    inner = [Node(np.asarray(tensor), up, down) for _, tensor, up, down in upwards(state)]
    return [*leaves, *inner]
