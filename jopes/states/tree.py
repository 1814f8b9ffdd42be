"""Tree tensor networks, pure and mixed."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from jopes._arrays import to_host
from jopes.runtime.compiling import check_eager, is_traced
from jopes.states.base import (
    State,
    Tensor,
    Tensors,
    as_tensors,
    as_vector,
    check_finite,
    check_single,
    contract,
    to_device,
)
from jopes.states.branches import check_contraction, tree_loses
from jopes.states.chain import MPS
from jopes.states.factorise import factorise, flatten, tree_tensors
from jopes.states.packing import stack, unpack
from jopes.states.topology import Legs, Topology, analyse
from jopes.states.vanishing import Node


class Flattened(NamedTuple):
    state: MPS
    discarded: float


def shape_groups(topology: Topology) -> dict[tuple[int, ...], list[int]]:
    """The tensors of each shape, in the order in which a tree stacks them."""
    groups: dict[tuple[int, ...], list[int]] = {}
    for tensor, shape in enumerate(topology.shapes):
        groups.setdefault(shape, []).append(tensor)
    return groups


class Tree(State):
    """Tensors joined without a loop, held as one stack for each shape."""

    _blocks: tuple[Inexact[Array, "..."], ...]
    _topology: Topology = eqx.field(static=True)

    def __init__(self, tensors: Tensors, legs: Sequence[Sequence[Hashable]], mixed: bool):
        arrays = as_tensors(tensors, "tensor {}".format)
        self._topology = analyse(legs, [array.shape for array in arrays], mixed)
        groups = shape_groups(self._topology).items()
        self._blocks = tuple(stack([arrays[i] for i in group], shape) for shape, group in groups)
        if not is_traced(arrays):
            self.validate()

    @classmethod
    def from_layers(
        cls, layers: Sequence[Sequence[ArrayLike]], *, sites: Sequence[int] | None = None
    ) -> Self:
        """A binary tree from its layers, top first, with legs (left child, right child, parent).

        The top is one root, whose third leg is the purification leg or absent, or two tensors
        joined by their third legs. `sites` numbers the leaves from left to right.
        """
        widths = [len(layer) for layer in layers]
        if widths[:1] not in ([1], [2]) or any(w != widths[0] << k for k, w in enumerate(widths)):
            raise ValueError(
                "layers must start at the top with 1 or 2 tensors and double in length, but have "
                f"the lengths {widths}"
            )
        labels = range(2 * widths[-1]) if sites is None else sites
        # One at a time, since NumPy would turn the numbers among names into names.
        leaves = [to_host(label).tolist() for label in labels]
        if len(leaves) != 2 * widths[-1]:
            raise ValueError(f"sites has {len(leaves)} entries for {2 * widths[-1]} leaves")
        legs = []
        for k, layer in enumerate(layers):
            below = leaves if k + 1 == len(layers) else [f"{k + 1}.{j}" for j in range(4 << k)]
            for j, tensor in enumerate(layer):
                three_legs = below[2 * j], below[2 * j + 1], f"{k}.{j}" if k else "top"
                legs.append(three_legs if k or np.ndim(tensor) > 2 else three_legs[:2])
        return cls([tensor for layer in layers for tensor in layer], legs)  # type: ignore[call-arg]

    @property
    def tensors(self) -> tuple[Inexact[Array, "..."], ...]:
        """The tensors as given."""
        return tuple(map(to_device, self.definition()[0]))

    @property
    def blocks(self) -> tuple[Inexact[Array, "..."], ...]:
        """A stack of the tensors of each shape."""
        return self._blocks

    @property
    def topology(self) -> Topology:
        return self._topology

    @property
    def legs(self) -> Legs:
        """The label of each leg of each tensor."""
        return self._topology.legs

    @property
    def dims(self) -> tuple[int, ...]:
        return self._topology.dims

    @property
    def bond_dims(self) -> tuple[int, ...]:
        """The size of each bond between two tensors."""
        *others, _ = self._topology.nodes
        return tuple(self._topology.shapes[node.tensor][node.up or 0] for node in others)

    @property
    def mixed(self) -> bool:
        return self._topology.mixed

    @property
    def _leaf_rank(self) -> int:
        return 1 + len(self._topology.shapes[0])

    def to_dense(self) -> Inexact[Array, "..."]:
        self._check_dense_fits()
        # For each bond: the subtree below it as a (bond, sites) matrix, and those sites.
        below: dict[int | str | None, tuple[Tensor, list[int]]] = {}
        for _, tensor, up, down in upwards(self):
            sites: list[int] = []
            for leg in down:
                if leg in below:
                    matrix, more = below.pop(leg)
                    tensor = contract(tensor, matrix, (1, 0))
                else:
                    more = [leg] if isinstance(leg, int) else []
                    tensor = tensor.transpose(0, *range(2, tensor.ndim), 1)
                sites += more
            below[up] = tensor.reshape(len(tensor), -1), sites
        ((root, sites),) = below.values()
        root = root.reshape(-1, *(self.dims[site] for site in sites))
        root = root.transpose(0, *(np.argsort(sites) + 1).tolist()).reshape(len(root), -1)
        return to_device(contract(root, root.conj(), (0, 0)) if self.mixed else root[0])

    def validate(self) -> None:
        check_single(self)
        for index, tensor in enumerate(self.definition()[0]):
            check_finite(f"tensor {index}", tensor)
        nodes = [Node(np.asarray(t), up, down, f"tensor {k}") for k, t, up, down in upwards(self)]
        check_contraction(nodes, lambda floor: tree_loses(nodes, floor))

    def definition(self) -> tuple[list[Tensor], list[list[int | str]]]:
        tensors: dict[int, Tensor] = {}
        groups = shape_groups(self._topology).items()
        for block, (shape, group) in zip(self._blocks, groups, strict=True):
            tensors.update(zip(group, unpack([block], [shape] * len(group)), strict=True))
        return [tensors[i] for i in range(len(tensors))], [list(labels) for labels in self.legs]

    def __repr__(self) -> str:
        bond = max(self.bond_dims, default=1)
        return self._describe(f"tensors={len(self.legs)}", f"max_bond={bond}")


def upwards(tree: Tree) -> Iterator[tuple[int, Tensor, int | str | None, list[int | str]]]:
    """Children before parents: index, tensor as (up, *down), and the labels of those legs."""
    tensors = tree.definition()[0]
    for node in tree.topology.nodes:
        tensor, legs = tensors[node.tensor], tree.legs[node.tensor]
        down = [legs[axis] for axis in node.down]
        if node.up is None:
            yield node.tensor, tensor.transpose(node.down)[None], None, down
        else:
            yield node.tensor, tensor.transpose(node.up, *node.down), legs[node.up], down


class TTN(Tree):
    """A pure state on any tree, in any gauge and with any norm.

    `legs[i]` labels the legs of `tensors[i]`. An integer is a site, and a string names a bond,
    which two tensors share.
    """

    def __init__(self, tensors: Tensors, legs: Sequence[Sequence[Hashable]]):
        super().__init__(tensors, legs, False)

    @classmethod
    def from_dense(
        cls,
        vector: ArrayLike | Sequence[Any],
        dims: int | Sequence[int] = 2,
        *,
        max_bond: int | None = None,
    ) -> "TTN":
        """The balanced binary tree of a state vector; see `MPS.from_dense`."""
        array, sizes = as_vector(vector, dims)
        return factorise(array, max_bond, lambda v, split: cls(*tree_tensors(v, sizes, split)))

    def to_mps(self, max_bond: int | None = None) -> Flattened:
        """The normalised MPS with the same sites, and the weight that `max_bond` discards."""
        check_single(self)
        check_eager("to_mps", self, "the TTN itself")
        nodes = {up: (np.asarray(tensor), down) for _, tensor, up, down in upwards(self)}
        tensors, discarded = flatten(nodes, max_bond)
        return Flattened(MPS([tensor.astype(self.dtype) for tensor in tensors]), discarded)


class TTO(Tree):
    """A mixed state `X @ X.conj().T`, for a tree X with one purification leg.

    Legs are labelled as for `TTN`. The purification leg is the one name that occurs only once.
    """

    def __init__(self, tensors: Tensors, legs: Sequence[Sequence[Hashable]]):
        super().__init__(tensors, legs, True)
