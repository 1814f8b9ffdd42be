"""The probability of a whole outcome on a gauged tree, as one program that compiles quickly."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import AnyArray, abs2, einsum, log_scaled, pick, rescale, take
from jopes.distributions.tree.binary import BinaryTree
from jopes.distributions.tree.nodes import crop, join
from jopes.distributions.tree.programs import Op, ascent, execute
from jopes.runtime.compiling import kernel
from jopes.runtime.tiles import map_live


@kernel(steered=True)
def log_probs_of_endings(
    tree: BinaryTree,
    top: Inexact[Array, "purification parent"],
    values: Int[Array, "lanes leaves"],
    last: Int[AnyArray, ""],
    live: Int[Array, ""],
) -> Float[Array, "lanes dim"]:
    """The log probability of each live lane's values, with each value in turn at leaf `last`."""
    endings = jnp.arange(tree.leaves.shape[2], dtype=values.dtype)

    def each_ending(own: Array) -> Array:
        rows = jnp.where(jnp.arange(len(own))[None] == last, endings[:, None], own[None])
        return jax.vmap(functools.partial(_log_prob, tree, top))(rows)

    blank = jnp.zeros((len(values), len(endings)), top.real.dtype)
    return map_live(each_ending, blank, live, values)


def _log_prob(
    tree: BinaryTree, top: Inexact[Array, "purification parent"], values: Int[Array, " leaves"]
) -> Float[Array, ""]:
    """Nothing may be traced out but the purification leg of `top`."""
    program, width = ascent(tree.layout), tree.layout.width

    def operate(op: Op, kind: int, row: Array, x: Array, y: Array, _: None) -> tuple[Any, ...]:
        if op == Op.LEAF:
            leaf = take(tree.leaves, row)[:, :, 0]
            return crop(pick(leaf.T, take(values, row)), width), jnp.int32(0), None
        result, exponent = rescale(join(take(tree.forks[kind], row), x, y))
        return crop(result, width), exponent, None

    branches = [functools.partial(operate, *kind) for kind in program.kinds]
    slots = jnp.zeros((program.amplitudes, width), top.dtype)
    root, exponent, _ = execute(program.table, branches, slots)
    return log_scaled(abs2(einsum("kp,p->k", top, root)).sum(), 2 * exponent)
