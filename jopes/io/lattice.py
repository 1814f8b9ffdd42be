"""Turn tensors with named legs into a PEPS."""

import math
from collections.abc import Hashable, Mapping, Sequence

from jopes.io.network import Labelled, in_site_order
from jopes.states.base import Tensor
from jopes.states.lattice import PEPS, PERIODIC


def _site_tensor(
    sites: Mapping[tuple[int, int], Labelled], row: int, column: int, physical: Hashable
) -> Tensor:
    """The array of one site, with the legs (up, right, down, left, physical)."""
    array, legs = sites[row, column]

    def axes_towards(place: tuple[int, int]) -> list[int]:
        shared = set(legs).intersection(sites[place].legs if place in sites else ())
        # Sorted, so that both ends fuse several bonds in the same order.
        return [legs.index(leg) for leg in sorted(shared, key=str)]

    around = (row - 1, column), (row, column + 1), (row + 1, column), (row, column - 1)
    groups = [*map(axes_towards, around), [legs.index(physical)]]
    axes = [axis for group in groups for axis in group]
    others = [axis for axis in range(array.ndim) if axis not in axes]
    if any(array.shape[axis] > 1 for axis in others):
        raise ValueError(
            f"site {(row, column)} has a bond to a site that is not beside it: {PERIODIC}"
        )
    shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose(axes + others).reshape(shape)


def as_lattice(tensors: Sequence[Labelled], physical: Sequence[Hashable], width: int) -> PEPS:
    """`physical` has the leg of each site, row by row. A missing bond gets size 1."""
    if (in_order := in_site_order(tensors, physical)) is None:
        raise ValueError(
            f"a PEPS has one tensor for each site, but this network has {len(tensors)} tensors for "
            f"{len(physical)} sites; contract any gates into it first"
        )
    sites = {divmod(site, width): tensor for site, tensor in enumerate(in_order)}
    return PEPS(
        [
            _site_tensor(sites, row, column, physical[row * width + column])
            for column in range(width)
        ]
        for row in range(len(sites) // width)
    )
