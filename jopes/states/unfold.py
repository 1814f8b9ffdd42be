"""A tree as a chain with its sites in the order of the leaves, also under jit and grad."""

import math

import jax.numpy as jnp
import numpy as np

from jopes._numerics import rescale
from jopes.runtime.compiling import is_traced
from jopes.states.base import Tensor, contract
from jopes.states.chain import MPS
from jopes.states.factorise import Label, Nodes, split_exactly
from jopes.states.tree import TTN, upwards


def unfold(tree: TTN, max_bond: int) -> MPS:
    """The same state but for its norm and the order of its sites, or an error above `max_bond`."""
    nodes: Nodes = {up: (tensor, down) for _, tensor, up, down in upwards(tree)}  # type: ignore[misc]
    if is_traced(tree):
        return MPS(_without_compression(nodes, max_bond))
    tree.validate()
    place: dict[Label, int] = {site: k for k, site in enumerate(_sites(nodes))}
    legs = [[place.get(leg, leg) for leg in labels] for labels in tree.legs]
    chain, discarded = TTN(tree.definition()[0], legs).to_mps(max_bond)
    if discarded > np.finfo(tree.dtype).eps:
        raise ValueError(
            f"as a chain this tree needs bonds above {max_bond}; pass tree.to_mps(max_bond).state, "
            f"which at {max_bond} discards about {discarded:.1g} of the weight"
        )
    return chain


def _sites(nodes: Nodes) -> list[int]:
    """Depth first from the root, which is the last of `nodes`."""
    sites, pending = [], [list(nodes)[-1]]
    while pending:
        leg = pending.pop()
        if leg in nodes:
            pending += reversed(nodes[leg][1])
        elif isinstance(leg, int):
            sites.append(leg)
    return sites


def _without_compression(nodes: Nodes, max_bond: int) -> list[Tensor]:
    """The shapes alone set each bond: it carries all bonds of the tree that cross its cut."""
    tensors: list[Tensor] = []
    # The legs that are still open, with their sizes. `rest` joins the chain's last bond to them.
    pending: list[tuple[Label, int]] = [(list(nodes)[-1], 1)]
    rest: Tensor = np.ones((1, 1), next(iter(nodes.values()))[0].dtype)
    while pending:
        leg, size = pending.pop(0)
        if leg in nodes:
            tensor, down = nodes[leg]
            pending = [*zip(down, tensor.shape[1:], strict=True), *pending]
            _check_size(len(rest) * math.prod(n for _, n in pending), 64 * max_bond**2, max_bond)
            matrix = rescale(tensor)[0].reshape(size, -1)
            opened = contract(rest.reshape(len(rest), size, -1), matrix, (1, 0))
            rest = rescale(jnp.swapaxes(opened, 1, 2).reshape(len(rest), -1))[0]
        elif isinstance(leg, int):
            site, rest = split_exactly(rest.reshape(len(rest) * size, -1))
            _check_size(len(rest), max_bond, max_bond)
            tensors.append(site.reshape(-1, size, len(rest)))
    tensors[-1] = contract(tensors[-1], rest, (2, 0))
    return tensors


def _check_size(size: int, most: int, max_bond: int) -> None:
    if size > most:
        raise ValueError(
            f"inside jit, vmap or grad a tree cannot be compressed, and as a chain this one needs "
            f"bonds above {max_bond}; pass tree.to_mps(max_bond).state, converted outside"
        )
