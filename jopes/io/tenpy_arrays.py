"""TeNPy's lists and block-sparse arrays in HDF5."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Inexact, Int

from jopes.io import hdf5

# Where each block of a leg starts, and where the last one stops.
Edges = Int[np.ndarray, " edges"]
# For each block of an array, its number on each leg.
Numbers = Int[np.ndarray, "blocks legs"]


def items(group: Any) -> list[Any]:
    """The members of a saved list or tuple."""
    return [group[str(index)] for index in range(int(group.attrs["len"]))]


def _saved_edges(leg: Any) -> Edges:
    if hdf5.text(leg.attrs["format"]) == "compact":
        return np.append(0, hdf5.values(leg["blockcharges"])[:, 1])
    return hdf5.values(leg["slices"])


def _possible_edges(leg: Any, sizes: dict[int, int]) -> list[Edges]:
    """The usual ways to cut a flat leg that give the blocks in use their `sizes`."""
    charges = hdf5.values(leg["charges"])
    changes = np.flatnonzero((charges[1:] != charges[:-1]).any(axis=1)) + 1
    ways = [
        np.array([0, *changes, len(charges)]),  # a block for each run of one charge
        np.arange(len(charges) + 1),  # a block for each index
        np.cumsum([0, *(sizes[number] for number in sorted(sizes))]),  # every block is in use
    ]

    def fits(edges: Edges) -> bool:
        widths = dict(enumerate(np.diff(edges)))
        return edges[-1] == len(charges) and sizes.items() <= widths.items()

    return list(filter(fits, ways))


def _keeps_charge(array: Any, edges: Sequence[Edges], numbers: Numbers) -> bool:
    """Whether the charges of each block add up to that of the array, as TeNPy demands."""
    excess = -hdf5.values(array["total_charge"])
    for leg, starts, used in zip(items(array["legs"]), edges, numbers.T, strict=True):
        excess = excess + leg.attrs["qconj"] * hdf5.values(leg["charges"])[starts[used]]
    modulus = hdf5.values(array["chinfo/U1_ZN"])  # 1 stands for none
    return not np.where(modulus > 1, excess % modulus, excess).any()


def _flat_edges(array: Any, numbers: Numbers, shapes: Sequence[Sequence[int]]) -> Sequence[Edges]:
    """The format "flat" saves the charge of each index, but not where the blocks end."""
    ways = []
    for axis, leg in enumerate(items(array["legs"])):
        sizes = {k: shape[axis] for k, shape in zip(numbers[:, axis].tolist(), shapes, strict=True)}
        ways.append(_possible_edges(leg, sizes))
    for edges in itertools.product(*ways):
        if _keeps_charge(array, edges, numbers):
            return edges
    raise ValueError(
        f"the legs of {array.name} are saved as 'flat', which has lost where their blocks end; "
        "save the state with TeNPy's default format"
    )


def dense(array: Any) -> Inexact[np.ndarray, "..."]:
    """A saved `np_conserved.Array`, with zeros outside its blocks."""
    legs, numbers = items(array["legs"]), hdf5.values(array["block_inds"])
    blocks = [hdf5.values(block) for block in items(array["blocks"])]
    if hdf5.text(legs[0].attrs["format"]) == "flat":
        edges = _flat_edges(array, numbers, [block.shape for block in blocks])
    else:
        edges = [_saved_edges(leg) for leg in legs]
    places = [
        [(starts[k], starts[k + 1]) for starts, k in zip(edges, row, strict=True)]
        for row in numbers.tolist()
    ]
    return hdf5.from_blocks(array.attrs["shape"].tolist(), places, blocks)
