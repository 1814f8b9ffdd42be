"""The order of the operations on a binary tree, and the slots that hold their results."""

import enum
import functools
import itertools
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from jopes.distributions.tree.binary import Layout


class Op(enum.IntEnum):
    """Environments come down from the root; amplitudes go up from the leaves."""

    LEAF = 0  # environment x -> amplitude of the value chosen
    UNREPORTED = 1  # -> amplitude of a subtree without a reported site
    JOIN = 2  # amplitudes x and y -> amplitude of their parent
    LEFT = 3  # environment x -> that of the left child
    RIGHT = 4  # environment x and amplitude y of the left child -> that of the right child
    # Only for exact conditionals, where a whole twig takes the place of a leaf:
    LEFT_OF_RANK_ONE = 5  # as LEFT and RIGHT, where the environment x is a pure state
    RIGHT_OF_RANK_ONE = 6
    ROOT = 7  # amplitude y of the root's left child -> environment of its right child
    OPEN = 8  # environment x -> that from which the next twig's values are weighed


class Program(NamedTuple):
    # Columns: index into `kinds`, row of the tensor in its stack, the slots x and y, the slot out.
    table: Int[np.ndarray, "operations 5"]
    # The operation and the class of its tensor.
    kinds: tuple[tuple[Op, int], ...]
    environments: int
    amplitudes: int
    # The node of each line.
    nodes: tuple[int, ...]

    def where(self, op: Op) -> Int[np.ndarray, " count"]:
        return np.flatnonzero([self.kinds[kind][0] == op for kind in self.table[:, 0]])


class _Slots:
    def __init__(self) -> None:
        self.used: set[int] = set()
        self.count = 1

    def take(self, *release: int) -> int:
        """A free slot. Inputs are released after it is taken, so nothing is written in place."""
        slot = next(k for k in itertools.count() if k not in self.used)
        self.used = (self.used | {slot}) - set(release)
        self.count = max(self.count, slot + 1)
        return slot


class Writer:
    def __init__(self, layout: Layout):
        self.layout = layout
        self.rows: list[tuple[Op, int, int, int, int, int]] = []
        self.nodes: list[int] = []
        self.down, self.up = _Slots(), _Slots()

    def emit(self, op: Op, node: int, x: int, y: int, out: int) -> int:
        kind, row = self.layout.place(node) if Op.JOIN <= op < Op.ROOT else (0, node)
        self.rows.append((op, kind, row, x, y, out))
        self.nodes.append(node)
        return out

    def run(self, visit: Generator[Any, int, int]) -> Program:
        """Drive a recursion that yields its calls: deep trees would overflow Python's stack."""
        calls = [visit]
        result: Any = None
        while calls:
            try:
                calls.append(calls[-1].send(result))
                result = None
            except StopIteration as done:
                calls.pop()
                result = done.value
        kinds = sorted({row[:2] for row in self.rows})
        table = np.array([(kinds.index(row[:2]), *row[2:]) for row in self.rows], np.int32)
        return Program(table, tuple(kinds), self.down.count, self.up.count, tuple(self.nodes))


def totals(layout: Layout, at_leaves: list[int]) -> list[int]:
    """For each node, the sum of `at_leaves` below it."""
    totals = list(at_leaves)
    for fork in layout.forks:
        totals.append(totals[fork.left] + totals[fork.right])
    return totals


@functools.lru_cache(maxsize=64)
def ascent(layout: Layout, ends: frozenset[int] = frozenset()) -> Program:
    """All leaves up to the root, where the forks `ends` count as leaves.

    The larger child goes first, which needs the fewest slots.
    """
    writer, sizes = Writer(layout), totals(layout, [1] * layout.num_leaves)

    def visit(node: int) -> Generator[Any, int, int]:
        if node < layout.num_leaves or node in ends:
            return writer.emit(Op.LEAF, node, 0, 0, writer.up.take())
        _, _, left, right = layout.fork(node)
        if sizes[left] >= sizes[right]:
            x, y = (yield visit(left)), (yield visit(right))
        else:
            y, x = (yield visit(right)), (yield visit(left))
        return writer.emit(Op.JOIN, node, x, y, writer.up.take(x, y))

    return writer.run(visit(layout.root))


@functools.lru_cache(maxsize=64)
def descent(layout: Layout, sites: tuple[int, ...], to_root: bool) -> Program:
    """Visit the reported `sites` from left to right, from the root's environment in slot 0.

    Without `to_root`, amplitudes that no later site needs are left out.
    """
    writer, wanted = Writer(layout), set(sites)
    down, up = writer.down, writer.up
    reported = totals(layout, [leaf in wanted for leaf in range(layout.num_leaves)])

    def unreported() -> int:
        return writer.emit(Op.UNREPORTED, 0, 0, 0, up.take())

    def visit(node: int, env: int, needed: bool) -> Generator[Any, int, int]:
        if node < layout.num_leaves:
            down.used.remove(env)
            return writer.emit(Op.LEAF, node, env, 0, up.take())
        _, _, left, right = layout.fork(node)
        if reported[left]:
            own = writer.emit(Op.LEFT, node, env, 0, down.take(*[env] * (not reported[right])))
            x = yield visit(left, own, needed or reported[right] > 0)
        else:
            x = unreported()
        if reported[right]:
            own = writer.emit(Op.RIGHT, node, env, x, down.take(env))
            if not needed:
                up.used.remove(x)
            y = yield visit(right, own, needed)
        elif needed:
            y = unreported()
        return writer.emit(Op.JOIN, node, x, y, up.take(x, y)) if needed else 0

    return writer.run(visit(layout.root, down.take(), to_root))


def execute(
    table: Int[np.ndarray, "operations 5"],
    branches: Sequence[Callable[..., tuple[Any, ...]]],
    slots: Inexact[Array, "slots *lanes width"],
    extras: Any = None,
) -> tuple[Inexact[Array, "*lanes width"], Int[Array, "*lanes"], Any]:
    """Run a program on vectors: its last result, that one's binary exponent, and all outputs.

    A branch takes (row, x, y, the line's extra), and gives (result, exponent, output).
    """

    def step(carry: tuple[Array, Array], line: Any) -> tuple[tuple[Array, Array], Any]:
        (slots, total), ((kind, row, x, y, out), extra) = carry, line
        operands = row, slots[x], slots[y], extra
        result, exponent, output = lax.switch(kind, branches, *operands)
        return (lax.dynamic_update_index_in_dim(slots, result, out, 0), total + exponent), output

    # Unsigned, which spares the compiler the wrapping of negative indices.
    start = slots, jnp.zeros(slots.shape[1:-1], jnp.int32)
    (slots, total), outputs = lax.scan(step, start, (table.astype(np.uint32), extras))
    return slots[table[-1, -1]], total, outputs
