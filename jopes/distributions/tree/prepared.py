"""What exact conditionals on a gauged tree contract ahead, once for all lanes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Inexact

from jopes._numerics import AnyArray, einsum, resize
from jopes.distributions.tree import environments
from jopes.distributions.tree.binary import BinaryTree
from jopes.distributions.tree.nodes import Tensor
from jopes.distributions.tree.partition import Partition
from jopes.distributions.tree.route import Route
from jopes.distributions.tree.schedule import Op
from jopes.distributions.tree.tables import Tables
from jopes.distributions.tree.tabulate import Shapes, tabulate
from jopes.runtime.pytrees import Record, static


class Question(NamedTuple):
    """All that is known of a measurement without its numbers."""

    partition: Partition
    shapes: Shapes
    # The site of each step.
    sites: tuple[int, ...]
    # Whether a measured subtree leaves a vector of amplitudes, and not a matrix.
    pure: bool


class Prepared(Record):
    route: Route
    tables: Tables
    # The environment that the route starts with.
    start: Inexact[AnyArray, "bond bond"]
    # The root with its top taken in, and the classes of the inner nodes between it and the
    # subtrees. The left leg is mostly contracted first, and having it in front saves a
    # transposition each time.
    root_by_left: Inexact[AnyArray, "left purification right"]
    stacks_by_left: dict[int, Inexact[AnyArray, "_ _ _ _"]]
    channels: tuple[Array | None, ...]
    # The sizes of a slot, and of the environment that a subtree is weighed from.
    width: int = static()
    source_bond: int = static()

    @property
    def root(self) -> Tensor:
        return self.root_by_left.swapaxes(0, 1)

    def tensor(self, kind: int, row: Array) -> Tensor:
        return self.stacks_by_left[kind][row].swapaxes(0, 1)


@np.errstate(under="ignore")
def prepare(tree: BinaryTree, top: AnyArray, question: Question) -> Prepared:
    layout = tree.layout
    partition, shapes, sites, pure = question
    route = Route.of(partition, {site: shapes[site][0] for site in sites}, pure)
    root_kind, row = layout.place(layout.root)
    shape = layout.inner(layout.root).recipe.shape
    top = top[:, : len(top)]
    root = einsum("kp,plr->klr", top, resize(tree.stacks[root_kind][row], shape))
    ket = root if partition.above else top[:, :, None]
    kinds = {layout.place(node)[0] for node in partition.above[1:]}
    return Prepared(
        route=route,
        tables=tabulate(tree, partition, shapes, sites, pure),
        start=einsum("klr,kmr->lm", ket, ket.conj()),
        root_by_left=root.swapaxes(0, 1).copy(),
        stacks_by_left={kind: tree.stacks[kind].swapaxes(1, 2).copy() for kind in kinds},
        channels=tuple(
            environments.channels(tensors) if (Op.LEFT, kind) in route.kinds else None
            for kind, tensors in enumerate(tree.stacks)
        ),
        width=partition.width,
        source_bond=partition.source_bond,
    )
