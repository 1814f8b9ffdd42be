"""Turn the tensors into isometries, from the leaves to the root."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jopes._numerics import abs2, einsum, isometry, log_scaled, rescale
from jopes.distributions.tree.binary import BinaryTree
from jopes.distributions.tree.nodes import crop
from jopes.distributions.tree.programs import Op, ascent


def gauged(
    tree: BinaryTree, plain: bool
) -> tuple[BinaryTree, Inexact[Array, "purification parent"], Float[Array, ""]]:
    """Isometries towards the root, the normalised factor above it, and the log of the weight.

    The leaves of a `plain` measurement are isometries already.
    """
    program, width = ascent(tree.layout), tree.layout.width

    def absorb(op: Op, kind: int, line: Array, _: Any, carry: Any) -> Any:
        stacks, factors, total = carry
        _, row, x, y, out = line
        if op == Op.LEAF and plain:
            return stacks, factors.at[out].set(jnp.eye(width, dtype=factors.dtype)), total
        which = -1 if op == Op.LEAF else kind
        tensor = (*tree.forks, tree.leaves)[which][row]
        if op == Op.JOIN:
            tensor = einsum("plr,lm->pmr", tensor, crop(factors[x], tensor.shape[1]))
            tensor = einsum("pmr,rs->pms", tensor, crop(factors[y], tensor.shape[2]))
        factor, rest = isometry(tensor.reshape(len(tensor), -1))
        factor, exponent = rescale(factor)
        stacks[which] = stacks[which].at[row].set(rest.reshape(tensor.shape))
        return stacks, factors.at[out].set(crop(factor, width)), total + exponent

    def step(carry: Any, line: Any) -> tuple[Any, None]:
        for index, kind in enumerate(program.kinds):
            # A loop of one turn or none updates in place, where a switch would copy the stacks.
            turns = (line[0] == index).astype(jnp.int32)
            carry = lax.fori_loop(0, turns, functools.partial(absorb, *kind, line), carry)
        return carry, None

    stacks = [*map(jnp.zeros_like, tree.forks), tree.leaves]
    factors = jnp.zeros((program.amplitudes, width, width), tree.leaves.dtype)
    lines = program.table.astype(np.uint32)  # spares the compiler the wrapping of negative indices
    (stacks, factors, total), _ = lax.scan(step, (stacks, factors, jnp.int32(0)), lines)
    top = factors[program.table[-1, -1]][: tree.layout.forks[-1].source.shape[0]]
    weight = abs2(top).sum()
    result = BinaryTree(tuple(stacks[:-1]), stacks[-1], tree.layout)
    return result, top * lax.rsqrt(weight), log_scaled(weight, 2 * total)
