"""Turn tensors with named legs into a PEPS."""

import math
from collections.abc import Hashable, Sequence

from jopes.io.network import Labelled
from jopes.states.base import Tensor
from jopes.states.lattice import PEPS, PERIODIC


def as_lattice(tensors: Sequence[Labelled], physical: Sequence[Hashable], width: int) -> PEPS:
    """`physical` has the leg of each site, row by row. A missing bond gets size 1."""
    holder = {leg: tensor for tensor in tensors for leg in tensor.legs}
    sites = {divmod(site, width): holder[leg] for site, leg in enumerate(physical)}
    if not len(tensors) == len(sites) == len(set(map(id, sites.values()))):
        raise ValueError(
            f"a PEPS has one tensor for each site, but this network has {len(tensors)} tensors for "
            f"{len(sites)} sites; contract any gates into it first"
        )

    def ordered(row: int, column: int) -> Tensor:
        array, legs = sites[row, column]
        around = (row - 1, column), (row, column + 1), (row + 1, column), (row, column - 1)
        shared = [sites[place].legs if place in sites else () for place in around]
        groups = [
            [legs.index(leg) for leg in sorted(set(legs) & set(own), key=str)]
            for own in (*shared, [physical[row * width + column]])
        ]
        axes = [axis for group in groups for axis in group]
        others = [axis for axis in range(array.ndim) if axis not in axes]
        if any(array.shape[axis] > 1 for axis in others):
            raise ValueError(
                f"site {(row, column)} has a bond to a site that is not beside it: {PERIODIC}"
            )
        shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose(axes + others).reshape(shape)

    height = len(sites) // width
    return PEPS([ordered(row, column) for column in range(width)] for row in range(height))
