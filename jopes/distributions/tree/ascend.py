"""Contractions from the leaves to the root: amplitudes, weights and the gauge."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import abs2, einsum, isometry, log_scaled, rescale, resize
from jopes.distributions.tree.binary import BinaryTree
from jopes.distributions.tree.programs import Op, ascent

Fork = Inexact[Array, "parent left right"]


def crop(x: Array, size: int) -> Array:
    """A vector or a square matrix at another padded size."""
    return resize(x, (size,) * x.ndim)


def attach_left(fork: Fork, left: Inexact[Array, " _"]) -> Inexact[Array, "parent right"]:
    return einsum("l,plr->pr", crop(left, fork.shape[1]), fork)


def join(fork: Fork, left: Array, right: Array) -> Array:
    """The parent's amplitude: a vector, or a matrix (ket, bra) where something is traced out."""
    right = crop(right, fork.shape[2])
    if left.ndim == 1:
        return (attach_left(fork, left) * right[None, :]).sum(axis=1)
    half = einsum("lm,plr->pmr", crop(left, fork.shape[1]), fork)
    return einsum("pms,qms->pq", einsum("pmr,rs->pms", half, right), fork.conj())


def leaf_amplitude(leaf: Inexact[Array, "parent hidden"], pure: bool) -> Array:
    return leaf[:, 0] if pure else einsum("pk,qk->pq", leaf, leaf.conj())


def _fold(
    tree: BinaryTree, at_leaf: Callable[[Array], Array], rank: int
) -> tuple[Array, Int[Array, ""]]:
    """The root's amplitude as a mantissa and a binary exponent, by differentiable steps."""
    program, width = ascent(tree.layout), tree.layout.width

    def operate(op: Op, kind: int, row: Array, x: Array, y: Array) -> tuple[Array, Array]:
        result, exponent = rescale(
            at_leaf(row) if op == Op.LEAF else join(tree.forks[kind][row], x, y)
        )
        return crop(result, width), exponent

    branches = [functools.partial(operate, *kind) for kind in program.kinds]

    def step(carry: tuple[Array, Array], line: Any) -> tuple[tuple[Array, Array], None]:
        slots, total = carry
        kind, row, x, y, out = line
        result, exponent = lax.switch(kind, branches, row, slots[x], slots[y])
        return (lax.dynamic_update_index_in_dim(slots, result, out, 0), total + exponent), None

    slots = jnp.zeros((program.amplitudes, *(width,) * rank), tree.leaves.dtype)
    (slots, total), _ = lax.scan(step, (slots, jnp.int32(0)), program.table)
    return slots[program.table[-1, -1]], total


def log_weight(
    tree: BinaryTree,
    values: Int[Array, " leaves"],
    pure: bool,
    top: Inexact[Array, "purification parent"] | None = None,
) -> Float[Array, ""]:
    """The log weight of one value on each leaf; `top` is the factor that the gauge left."""

    def at_leaf(leaf: Array) -> Array:
        return leaf_amplitude(tree.leaves[leaf][:, values[leaf]], pure)

    root, exponent = _fold(tree, at_leaf, 1 if pure else 2)
    if not pure:
        return log_scaled(jnp.trace(root).real, exponent)
    return log_scaled(
        abs2(root if top is None else einsum("kp,p->k", top, root)).sum(), 2 * exponent
    )


def transfer_log_norm(tree: BinaryTree) -> Float[Array, ""]:
    leaves = tree.leaves.reshape(*tree.leaves.shape[:2], 1, -1)
    traced = BinaryTree(tree.forks, leaves, tree.layout)
    return log_weight(traced, jnp.zeros(len(leaves), jnp.int32), pure=False)


def gauged(
    tree: BinaryTree,
) -> tuple[BinaryTree, Inexact[Array, "purification parent"], Float[Array, ""]]:
    """Isometries towards the root, the normalised factor above it, and the log of the weight."""
    program, width = ascent(tree.layout), tree.layout.width

    def absorb(op: Op, kind: int, line: Array, _: Any, carry: Any) -> Any:
        stacks, factors, total = carry
        _, row, x, y, out = line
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

    stacks = [jnp.zeros_like(stack) for stack in (*tree.forks, tree.leaves)]
    factors = jnp.zeros((program.amplitudes, width, width), tree.leaves.dtype)
    (stacks, factors, total), _ = lax.scan(step, (stacks, factors, jnp.int32(0)), program.table)
    top = factors[program.table[-1, -1]][: tree.layout.forks[-1].source.shape[0]]
    weight = abs2(top).sum()
    result = BinaryTree(tuple(stacks[:-1]), stacks[-1], tree.layout)
    return result, top * lax.rsqrt(weight), log_scaled(weight, 2 * total)
