"""Independent draws from a gauged tree in which nothing is traced out, at O(χ³) a node.

To draw the left subtree of a node it is enough to draw the index of its right bond, and forget it
again. So every environment is a vector, where exact conditionals would need a matrix.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from jopes._choice import choose, uniform
from jopes._numerics import abs2, einsum, log_scaled, rescale
from jopes.distributions.tree.binary import BinaryTree
from jopes.distributions.tree.nodes import attach_left, crop, join
from jopes.distributions.tree.programs import Op, descent


def draw(
    tree: BinaryTree,
    top: Inexact[Array, "purification parent"],
    sites: tuple[int, ...],
    cutoff: Float[Array, ""],
    key: PRNGKeyArray,
    lanes: int,
) -> tuple[Int[Array, "lanes steps"], Float[Array, " lanes"]]:
    program, width = descent(tree.layout, sites, True), tree.layout.width

    def operate(op: Op, kind: int, row: Array, x: Array, y: Array, u: Array) -> tuple[Array, ...]:
        value = jnp.int32(0)
        if op == Op.UNREPORTED:
            result = jnp.ones(1, x.dtype)
        elif op == Op.LEAF:
            leaf = tree.leaves[row][:, :, 0]
            weights = abs2((crop(x, len(leaf))[:, None] * leaf).sum(axis=0))
            value, _ = choose(jnp.where(weights < cutoff * weights.max(), 0, weights), u)
            result = leaf[:, value]
        elif op == Op.JOIN:
            result = join(tree.forks[kind][row], x, y)
        else:
            fork = tree.forks[kind][row]
            env = crop(x, len(fork))
            if op == Op.LEFT:
                columns = einsum("p,plr->rl", env, fork)
                result = columns[choose(abs2(columns).sum(axis=1), u)[0]]
            else:
                result = (env[:, None] * attach_left(fork, y)).sum(axis=0)
        result, exponent = rescale(result)
        return crop(result, width), value, exponent * (op <= Op.JOIN)

    branches = [
        jax.vmap(functools.partial(operate, *kind), in_axes=(None, 0, 0, 0))
        for kind in program.kinds
    ]
    # One array of slots: the environments, then the amplitudes.
    table, shift = program.table.copy(), program.environments
    table[:, 3] += shift
    table[program.where(Op.JOIN), 2] += shift
    for op in (Op.LEAF, Op.UNREPORTED, Op.JOIN):
        table[program.where(op), 4] += shift
    # Which row of the random numbers each operation reads, if it draws at all.
    draws = [program.kinds[kind][0] in (Op.LEAF, Op.LEFT) for kind in table[:, 0]]
    numbers = uniform(key, (sum(draws) + 1, lanes), cutoff.dtype)

    def step(carry: tuple[Array, Array], line: Any) -> tuple[Any, Array]:
        slots, total = carry
        (kind, row, x, y, out), number = line
        result, value, exponent = lax.switch(
            kind, branches, row, slots[x], slots[y], numbers[number]
        )
        return (lax.dynamic_update_index_in_dim(slots, result, out, 0), total + exponent), value

    first = top[jax.vmap(choose, in_axes=(None, 0))(abs2(top).sum(axis=1), numbers[0])[0]]
    slots = jnp.zeros((shift + program.amplitudes, lanes, width), top.dtype).at[0].set(first)
    start = slots, jnp.zeros(lanes, jnp.int32)
    (slots, total), values = lax.scan(step, start, (table, np.cumsum(draws, dtype=np.int32)))
    weights = abs2(einsum("bp,kp->bk", slots[table[-1, -1]], top)).sum(axis=1)
    return values[program.where(Op.LEAF)].T, log_scaled(weights, 2 * total)
