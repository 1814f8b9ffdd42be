"""Turn the tensors into isometries, from the leaves to the root."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Inexact, Int

from jopes._numerics import AnyArray, abs2, einsum, isometry, log_scaled, namespace, rescale
from jopes.distributions.tree.binary import BinaryTree
from jopes.distributions.tree.nodes import crop
from jopes.distributions.tree.partition import into_leaves
from jopes.distributions.tree.schedule import Op, ascent, encode

# The stacks of the inner nodes and then the leaves, the factors by slot, and their binary exponent.
Progress = tuple[list[AnyArray], Inexact[AnyArray, "slots width width"], Int[AnyArray, ""]]


class Gauged(NamedTuple):
    """Isometries towards the root, the normalised factor above it, and the log of the weight."""

    tree: BinaryTree
    top: Inexact[AnyArray, "purification parent"]
    log_norm: Float[AnyArray, ""]


def gauged(tree: BinaryTree, plain: bool) -> Gauged:
    """The leaves of a `plain` measurement are isometries already."""
    layout, xp = tree.layout, namespace(tree.leaves)
    lines, _, num_slots = ascent(into_leaves(layout))
    table, kinds = encode(layout, lines)
    stacks = [*map(xp.zeros_like, tree.stacks), tree.leaves.copy()]
    factors = xp.zeros((num_slots, layout.width, layout.width), tree.leaves.dtype)
    progress: Progress = stacks, factors, np.int32(0)
    absorbers = [functools.partial(_absorb, tree, plain, *kind) for kind in kinds]

    def step(progress: Progress, line: Any) -> tuple[Progress, None]:
        for index, absorb in enumerate(absorbers):
            # A loop of one turn or none updates in place, where a switch would copy the stacks.
            turns = (line[0] == index).astype(jnp.int32)
            progress = lax.fori_loop(0, turns, functools.partial(absorb, line), progress)
        return progress, None

    if xp is np:
        for line in table:
            progress = absorbers[line[0]](line, None, progress)
    else:  # unsigned, which spares the compiler the wrapping of negative indices
        progress, _ = lax.scan(step, progress, table.astype(np.uint32))
    stacks, factors, exponent = progress
    top = factors[lines[-1].out][: layout.bond(layout.root)]
    weight = abs2(top).sum()
    result = BinaryTree(tuple(stacks[:-1]), stacks[-1], layout)
    return Gauged(result, top / xp.sqrt(weight).astype(top.dtype), log_scaled(weight, 2 * exponent))


def _absorb(
    tree: BinaryTree, plain: bool, op: Op, stack: int, line: Any, _: Any, progress: Progress
) -> Progress:
    """Take the children's factors into a node, and split off its own."""
    (stacks, factors, total), (_, row, x, y, out) = progress, line
    width = tree.layout.width
    if op == Op.LEAF and plain:
        return stacks, _set(factors, out, np.eye(width, dtype=factors.dtype)), total
    which = -1 if op == Op.LEAF else stack
    tensor = (*tree.stacks, tree.leaves)[which][row]
    if op == Op.JOIN:
        tensor = einsum("plr,lm->pmr", tensor, crop(factors[x], tensor.shape[1]))
        tensor = einsum("pmr,rs->pms", tensor, crop(factors[y], tensor.shape[2]))
    factor, rest = isometry(tensor.reshape(len(tensor), -1))
    factor, exponent = rescale(factor)
    stacks[which] = _set(stacks[which], row, rest.reshape(tensor.shape))
    return stacks, _set(factors, out, crop(factor, width)), total + exponent


def _set(stack: AnyArray, row: Any, value: AnyArray) -> AnyArray:
    if isinstance(stack, np.ndarray):
        stack[row] = value
        return stack
    return stack.at[row].set(value)
