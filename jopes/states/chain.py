"""Open chains: matrix product states and their locally purified, mixed form."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from jopes.runtime.compiling import is_traced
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
from jopes.states.branches import chain_loses, check_contraction
from jopes.states.factorise import chain_tensors, factorise
from jopes.states.packing import Packed, pack, unpack
from jopes.states.vanishing import Node


def _name(site: int) -> str:
    return f"the tensor of site {site}"


def _with_edge_bonds(tensors: list[Tensor], legs: tuple[str, ...]) -> list[Tensor]:
    """Put in the outer bonds where they are left out, and check that all bonds match."""
    if len(tensors) == 1 and tensors[0].ndim == len(legs) - 2:
        tensors[0] = tensors[0][..., None]
    if tensors[0].ndim == len(legs) - 1:
        tensors[0] = tensors[0][None]
    if tensors[-1].ndim == len(legs) - 1:
        tensors[-1] = tensors[-1][..., None]
    for site, tensor in enumerate(tensors):
        if tensor.ndim != len(legs):
            raise ValueError(
                f"{_name(site)} has shape {tensor.shape}, but needs the legs ({', '.join(legs)})"
            )
    for site, (a, b) in enumerate(itertools.pairwise(tensors)):
        if a.shape[-1] != b.shape[0]:
            raise ValueError(
                f"bonds do not match: site {site} has a right bond of {a.shape[-1]}, but site "
                f"{site + 1} has a left bond of {b.shape[0]}; the legs are ({', '.join(legs)})"
            )
    for site, size in ((0, tensors[0].shape[0]), (len(tensors) - 1, tensors[-1].shape[-1])):
        if size != 1:
            raise ValueError(
                f"site {site} has an outer bond of {size}, which must be 1: the legs are "
                f"({', '.join(legs)}), and cyclic or infinite chains cannot be sampled"
            )
    return tensors


class Chain(State):
    """Site tensors, held as a few zero-padded stacks so that a long chain has few leaves."""

    _blocks: tuple[Inexact[Array, "..."], ...]
    _shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, tensors: Tensors | Packed, legs: tuple[str, ...]):
        if isinstance(tensors, Packed):  # from jopes itself, which then skips the work site by site
            self._blocks, self._shapes = tensors.blocks, tensors.shapes
            return
        arrays = _with_edge_bonds(as_tensors(tensors, _name), legs)
        packed = pack(arrays)
        self._blocks, self._shapes = packed.blocks, packed.shapes
        self._check_shapes()
        if not is_traced(arrays):
            self.validate()

    @property
    def tensors(self) -> tuple[Inexact[Array, "..."], ...]:
        """The tensors as given, with outer bonds of size 1."""
        return tuple(map(to_device, self.definition()[0]))

    @property
    def blocks(self) -> tuple[Inexact[Array, "..."], ...]:
        """The padded stacks of the tensors."""
        return self._blocks

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return self._shapes

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(shape[1] for shape in self._shapes)

    @property
    def bond_dims(self) -> tuple[int, ...]:
        """The size of each bond between neighbours."""
        return tuple(shape[0] for shape in self._shapes[1:])

    @property
    def mixed(self) -> bool:
        return len(self._shapes[0]) == 4

    def validate(self) -> None:
        check_single(self)
        tensors = [np.asarray(tensor) for tensor in self.definition()[0]]
        for site, tensor in enumerate(tensors):
            check_finite(_name(site), tensor)
        self._check_values(tensors)

    def _check_shapes(self) -> None:
        """For a kind of chain that asks more than matching bonds."""

    def _check_values(self, tensors: list[np.ndarray]) -> None:
        open_legs = [None] * (tensors[0].ndim - 2)
        nodes = [Node(t, k, [*open_legs, k + 1], f"site {k}") for k, t in enumerate(tensors)]

        def loses(floor: float) -> bool:
            return chain_loses([t.reshape(len(t), -1, t.shape[-1]) for t in tensors], floor)

        check_contraction(nodes[::-1], loses)

    def definition(self) -> tuple[list[Tensor], None]:
        return unpack(self._blocks, self._shapes), None

    def __repr__(self) -> str:
        return self._describe(f"max_bond={max(self.bond_dims, default=1)}")


class MPS(Chain):
    """A matrix product state, in any gauge and with any norm.

    Each tensor has the legs (left, physical, right). The two outer bonds may be left out.
    """

    def __init__(self, tensors: Tensors | Packed):
        super().__init__(tensors, ("left", "physical", "right"))

    @classmethod
    def from_dense(
        cls,
        vector: ArrayLike | Sequence[Any],
        dims: int | Sequence[int] = 2,
        *,
        max_bond: int | None = None,
    ) -> "MPS":
        """The MPS of a state vector in C order.

        Bonds shrink only if every amplitude keeps its relative accuracy. `max_bond` forces them
        down, with a warning that gives the discarded weight.
        """
        array, sizes = as_vector(vector, dims)
        return factorise(array, max_bond, lambda v, split: cls(chain_tensors(v, sizes, split)))

    def to_dense(self) -> Inexact[Array, " size"]:
        self._check_dense_fits()
        first, *rest = self.definition()[0]
        vector = first[0]
        for tensor in rest:
            vector = contract(vector, tensor, (1, 0)).reshape(-1, tensor.shape[-1])
        return to_device(vector[:, 0])


class LPTN(Chain):
    """A mixed state `X @ X.conj().T`, for a chain X with a purification leg on each site.

    Each tensor has the legs (left, physical, purification, right). The outer bonds may be left out.
    """

    def __init__(self, tensors: Tensors | Packed):
        super().__init__(tensors, ("left", "physical", "purification", "right"))

    def to_dense(self) -> Inexact[Array, "size size"]:
        self._check_dense_fits()
        rho: Tensor = np.ones((1, 1, 1, 1), self.dtype)  # (ket, bra, ket bond, bra bond)
        for tensor in self.definition()[0]:
            _, dim, _, right = tensor.shape
            half = contract(rho, tensor, (2, 0)).transpose(0, 1, 3, 5, 2, 4)
            bra = tensor.conj().transpose(0, 2, 1, 3).reshape(-1, dim, right)
            whole = contract(half.reshape(*half.shape[:4], -1), bra, (4, 0))
            size = len(rho) * dim
            rho = whole.transpose(0, 2, 1, 4, 3, 5).reshape(size, size, right, right)
        return to_device(rho[:, :, 0, 0])
