"""The probability of a whole outcome on a gauged tree, as one program that compiles quickly."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import abs2, einsum, log_scaled, pick, rescale, take
from jopes.distributions.tree.binary import BinaryTree
from jopes.distributions.tree.nodes import crop, join
from jopes.distributions.tree.programs import Op, ascent


def log_prob(
    tree: BinaryTree, top: Inexact[Array, "purification parent"], values: Int[Array, " leaves"]
) -> Float[Array, ""]:
    """Nothing may be traced out but the purification leg of `top`."""
    program, width = ascent(tree.layout), tree.layout.width

    def operate(op: Op, kind: int, row: Array, x: Array, y: Array) -> tuple[Array, Array]:
        if op == Op.LEAF:
            leaf = take(tree.leaves, row)[:, :, 0]
            return crop(pick(leaf.T, take(values, row)), width), jnp.int32(0)
        result, exponent = rescale(join(take(tree.forks[kind], row), x, y))
        return crop(result, width), exponent

    branches = [functools.partial(operate, *kind) for kind in program.kinds]

    def step(carry: tuple[Array, Array], line: Any) -> tuple[tuple[Array, Array], None]:
        slots, total = carry
        kind, row, x, y, out = line
        result, exponent = lax.switch(kind, branches, row, take(slots, x), take(slots, y))
        return (lax.dynamic_update_index_in_dim(slots, result, out, 0), total + exponent), None

    slots = jnp.zeros((program.amplitudes, width), top.dtype)
    (slots, total), _ = lax.scan(step, (slots, jnp.int32(0)), program.table)
    return log_scaled(abs2(einsum("kp,p->k", top, slots[program.table[-1, -1]])).sum(), 2 * total)
