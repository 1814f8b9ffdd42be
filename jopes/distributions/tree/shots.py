"""Independent draws from a gauged tree in which nothing is traced out, at O(χ³) a node.

To draw the left subtree of a node it is enough to draw the index of its right bond, and forget it
again. So every environment is a vector, where exact conditionals would need a matrix.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jopes._choice import choose
from jopes._numerics import abs2, einsum, log_scaled, rescale
from jopes.distributions.tree.binary import BinaryTree, Layout
from jopes.distributions.tree.nodes import attach_left, crop, join
from jopes.distributions.tree.schedule import Op, Schedule, descent, execute
from jopes.runtime.compiling import kernel


def _schedule(layout: Layout) -> Schedule:
    return descent(layout, tuple(range(layout.num_leaves - 1)), True)


def _draws(schedule: Schedule) -> list[bool]:
    """Whether each operation needs a random number."""
    return [schedule.kinds[kind][0] in (Op.LEAF, Op.LEFT) for kind in schedule.table[:, 0]]


@functools.lru_cache(maxsize=64)
def numbers_needed(layout: Layout) -> int:
    return sum(_draws(_schedule(layout))) + 1


def lines_of_sites(layout: Layout, sites: tuple[int, ...]) -> Int[np.ndarray, " sites"]:
    """Where `draw` puts the values of `sites`."""
    schedule = _schedule(layout)
    lines = schedule.where(Op.LEAF)
    return lines[np.argsort(schedule.table[lines, 1])][list(sites)]


@kernel(eager=True)
def draw(
    tree: BinaryTree,
    top: Inexact[Array, "purification parent"],
    cutoff: Float[Array, ""],
    numbers: Float[Array, "needed lanes"],
) -> tuple[Int[Array, "lines lanes"], Float[Array, " lanes"]]:
    """The values of all sites, a conditioned one having only one, and their log probability."""
    schedule, width, lanes = _schedule(tree.layout), tree.layout.width, numbers.shape[1]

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
            result = join(tree.stacks[kind][row], x, y)
        else:
            tensor = tree.stacks[kind][row]
            env = crop(x, len(tensor))
            if op == Op.LEFT:
                columns = einsum("p,plr->rl", env, tensor)
                result = columns[choose(abs2(columns).sum(axis=1), u)[0]]
            else:
                result = (env[:, None] * attach_left(tensor, y)).sum(axis=0)
        result, exponent = rescale(result)
        # Only the scales of amplitudes, and not those of environments, enter the probability.
        return crop(result, width), exponent * int(op <= Op.JOIN), value

    branches = [
        jax.vmap(functools.partial(operate, *kind), in_axes=(None, 0, 0, 0))
        for kind in schedule.kinds
    ]
    # One array of slots: the environments, then the amplitudes.
    table, shift = schedule.table.copy(), schedule.environments
    table[:, 3] += shift
    table[schedule.where(Op.JOIN), 2] += shift
    for op in (Op.LEAF, Op.UNREPORTED, Op.JOIN):
        table[schedule.where(op), 4] += shift
    by_line = numbers[np.cumsum(_draws(schedule))]
    # The first number draws the value of the purification leg.
    purification, _ = jax.vmap(choose, in_axes=(None, 0))(abs2(top).sum(axis=1), numbers[0])
    first = top[purification]
    slots = jnp.zeros((shift + schedule.amplitudes, lanes, width), top.dtype).at[0].set(first)
    root, exponent, values = execute(table, branches, slots, by_line)
    return values, log_scaled(abs2(einsum("bp,kp->bk", root, top)).sum(axis=1), 2 * exponent)
