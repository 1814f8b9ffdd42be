"""The order of the operations on a binary tree, and the slots that hold their results."""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from jopes.distributions.tree.binary import Layout
from jopes.distributions.tree.partition import Partition


class Op(enum.IntEnum):
    """Environments come down from the root; amplitudes go up from the leaves."""

    LEAF = 0  # (for shots: environment x) -> amplitude of the values chosen in a subtree
    UNREPORTED = 1  # -> amplitude of a node without a reported site below it
    JOIN = 2  # amplitudes x and y -> amplitude of their parent
    LEFT = 3  # environment x -> that of the left child
    RIGHT = 4  # environment x and amplitude y of the left child -> that of the right child
    # Only for exact conditionals:
    LEFT_OF_RANK_ONE = 5  # as LEFT and RIGHT in χ³ steps, where the environment is a pure state
    RIGHT_OF_RANK_ONE = 6
    ROOT = 7  # amplitude x of the root's left child -> environment of its right child
    # It comes last, since XLA would copy all environments for a later kind that writes them.
    OPEN = 8  # environment x -> that which gives the weights of the next subtree's values


# The operations that leave an amplitude.
UPWARDS = Op.LEAF, Op.UNREPORTED, Op.JOIN
# An operation and the stack of its tensor. Each kind is compiled once.
Kind = tuple[Op, int]


class Line(NamedTuple):
    op: Op
    node: int
    # The slots that it reads and writes.
    x: int = 0
    y: int = 0
    out: int = 0


class Schedule(NamedTuple):
    lines: tuple[Line, ...]
    # How many slots they need.
    environments: int
    amplitudes: int


class _Environment(NamedTuple):
    node: int


class _Amplitude(NamedTuple):
    """Named by where it goes, since the one blank leaf can be the child of many nodes."""

    parent: int | None
    side: str


class _Operation(NamedTuple):
    """A line before its operands have slots."""

    op: Op
    node: int
    reads: tuple[_Environment | _Amplitude, ...]
    writes: _Environment | _Amplitude | None


# The operations at a node, and among them its children, each with the name of its amplitude.
_Expansion = Sequence[_Operation | tuple[int, _Amplitude]]
_OF_THE_ROOT = _Amplitude(None, "root")


def _traverse(root: int, expand: Callable[[int, _Amplitude], _Expansion]) -> list[_Operation]:
    """Depth first, and without recursion: deep trees would overflow Python's stack."""
    operations, pending = [], list(expand(root, _OF_THE_ROOT))
    while pending:  # from the last operation to the first
        if isinstance(item := pending.pop(), _Operation):
            operations.append(item)
        else:
            pending += expand(*item)
    return operations[::-1]


def _needed(operations: list[_Operation], result: _Amplitude | None) -> list[_Operation]:
    """Those that lead to `result`, or to the opening of a subtree."""
    kept, wanted = [], set[object]([result] if result else [])
    for operation in reversed(operations):
        if operation.op == Op.OPEN or operation.writes in wanted:
            kept.append(operation)
            wanted.update(operation.reads)
    return kept[::-1]


class _Pool:
    """The slots that are free at this point of a schedule, and how many it needs in all."""

    def __init__(self) -> None:
        self.free, self.count = [0], 1

    def take(self) -> int:
        if self.free:
            return self.free.pop()
        self.count += 1
        return self.count - 1


def _allocate(operations: list[_Operation], start: _Environment | None, shared: bool) -> Schedule:
    """With `start` in slot 0. Environments have their own slots, unless these are `shared`."""
    down, up = _Pool(), _Pool()
    pools = {_Environment: up if shared else down, _Amplitude: up}
    last_read = {name: k for k, operation in enumerate(operations) for name in operation.reads}
    slots: dict[object, int] = {start: pools[_Environment].take()} if start in last_read else {}
    lines = []
    for k, (op, node, reads, writes) in enumerate(operations):
        x, y, *_ = *(slots[name] for name in reads), 0, 0
        slots[writes] = pools[type(writes)].take() if writes else 0
        lines.append(Line(op, node, x, y, slots[writes]))
        # Inputs are released last, so that nothing is written in place.
        for name in reads:
            if last_read[name] == k:
                pools[type(name)].free.append(slots[name])
    return Schedule(tuple(lines), down.count, up.count)


@functools.lru_cache(maxsize=64)
def ascent(partition: Partition) -> Schedule:
    """From all subtrees up to the root. The larger child goes first, which needs fewest slots."""
    layout = partition.layout
    sizes = layout.count_below(range(layout.num_leaves))

    def expand(node: int, amplitude: _Amplitude) -> _Expansion:
        if node in partition.subtrees:
            return [_Operation(Op.LEAF, node, (), amplitude)]
        left, right = layout.children(node)
        x, y = _Amplitude(node, "left"), _Amplitude(node, "right")
        children = sorted([(left, x), (right, y)], key=lambda child: -sizes[child[0]])
        return [*children, _Operation(Op.JOIN, node, (x, y), amplitude)]

    return _allocate(_traverse(layout.root, expand), None, shared=True)


@functools.lru_cache(maxsize=64)
def descent(
    partition: Partition, sites: frozenset[int], for_shots: bool, pure: bool = False
) -> Schedule:
    """Visit the subtrees with reported `sites` from left to right, from an environment in slot 0.

    Shots start from the root's environment and end with its amplitude. All their results are
    vectors, and share the slots of the amplitudes. Exact conditionals start from the root's left
    child, if it has one, since a matrix on the purification leg may be too large for a slot. If
    they are `pure`, nothing is traced out, and some of their environments have rank one.
    """
    layout, reported = partition.layout, partition.layout.count_below(sites)

    def expand(node: int, amplitude: _Amplitude) -> _Expansion:
        env = _Environment(node)
        if not reported[node]:
            return [_Operation(Op.UNREPORTED, node, (), amplitude)]
        if node in partition.subtrees:
            if for_shots:
                return [_Operation(Op.LEAF, node, (env,), amplitude)]
            source = _Environment(partition.subtrees[node].source)
            opening = _Operation(Op.OPEN, node, (source,), None)
            return [opening, _Operation(Op.LEAF, node, (), amplitude)]
        left, right = layout.children(node)
        x, y = _Amplitude(node, "left"), _Amplitude(node, "right")
        if node == layout.root and not for_shots:
            return [(left, x), _Operation(Op.ROOT, node, (x,), _Environment(right)), (right, y)]
        to_left, to_right = Op.LEFT, Op.RIGHT
        if pure and node in partition.rank_one:
            to_left, to_right = Op.LEFT_OF_RANK_ONE, Op.RIGHT_OF_RANK_ONE
        return [
            _Operation(to_left, node, (env,), _Environment(left)),
            (left, x),
            _Operation(to_right, node, (env, x), _Environment(right)),
            (right, y),
            _Operation(Op.JOIN, node, (x, y), amplitude),
        ]

    first = layout.root if for_shots or not partition.above else layout.children(layout.root)[0]
    operations = _needed(_traverse(layout.root, expand), _OF_THE_ROOT if for_shots else None)
    return _allocate(operations, _Environment(first), shared=for_shots)


def encode(
    layout: Layout, lines: Sequence[Line], others: Sequence[Line] = ()
) -> tuple[Int[np.ndarray, "lines 5"], tuple[Kind, ...]]:
    """`lines` as data, and their kinds together with those of `others`.

    The columns: index into the kinds, row of the tensor in its stack (or else the node), x, y, out.
    """

    def place(line: Line) -> tuple[Kind, int]:
        in_a_stack = line.op not in (Op.LEAF, Op.UNREPORTED, Op.ROOT, Op.OPEN)
        stack, row = layout.place(line.node) if in_a_stack else (0, line.node)
        return (line.op, stack), row

    kinds = sorted({place(line)[0] for line in (*lines, *others)})
    table = np.zeros((len(lines), 5), np.int32)
    for k, line in enumerate(lines):
        kind, row = place(line)
        table[k] = kinds.index(kind), row, line.x, line.y, line.out
    return table, tuple(kinds)


def execute(
    table: Int[np.ndarray, "lines 5"],
    branches: Sequence[Callable[..., tuple[Any, ...]]],
    slots: Inexact[Array, "slots *lanes width"],
    extras: Any,
) -> tuple[Inexact[Array, "slots *lanes width"], Int[Array, "*lanes"], Any]:
    """Follow a schedule of vectors: the slots after it, the sum of its exponents, and all outputs.

    The branch of a kind takes (row, x, y, the line's extra), and gives (result, exponent, output).
    """

    def step(carry: tuple[Array, Array], line: Any) -> tuple[tuple[Array, Array], Any]:
        (slots, total), ((kind, row, x, y, out), extra) = carry, line
        operands = row, slots[x], slots[y], extra
        result, exponent, output = lax.switch(kind, branches, *operands)
        return (lax.dynamic_update_index_in_dim(slots, result, out, 0), total + exponent), output

    start = slots, jnp.zeros(slots.shape[1:-1], jnp.int32)
    # Unsigned, which spares the compiler the wrapping of negative indices.
    (slots, total), outputs = lax.scan(step, start, (table.astype(np.uint32), extras))
    return slots, total, outputs
