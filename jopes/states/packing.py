"""Stack the sites of a chain into a few padded blocks, so that compiling ignores its length."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from jopes._checks import check_fits
from jopes._numerics import namespace, resize
from jopes.runtime.compiling import is_traced
from jopes.states.base import Tensor, to_device

_MAX_BLOCKS = 7
# In tensor entries: what a site costs however small it is, and the least saving that is worth
# the compile time of another block.
_SITE_OVERHEAD = 128
_LEAST_SAVING = 16384
_LEAST_SHARE = 0.05


@dataclasses.dataclass(frozen=True)
class Packed:
    """What `pack` makes of tensors of these shapes."""

    blocks: tuple[Inexact[Array, "sites bond ... bond"], ...]
    shapes: tuple[tuple[int, ...], ...]


def _leading_costs(shapes: Int[np.ndarray, "sites legs"]) -> Int[np.ndarray, " sites"]:
    """The cost of the first 1, 2, ... sites as one block."""
    widest = np.maximum.accumulate(shapes)
    entries = np.maximum(widest[:, 0], widest[:, -1]) ** 2 * widest[:, 1:-1].prod(axis=1)
    return (entries + _SITE_OVERHEAD) * np.arange(1, len(shapes) + 1)


def _edges(shapes: Int[np.ndarray, "sites legs"]) -> list[int]:
    """Cut greedily where it saves the most padding."""
    edges = [0, len(shapes)]
    while len(edges) <= _MAX_BLOCKS:
        savings, total = np.zeros(len(shapes)), 0
        for start, stop in itertools.pairwise(edges):
            heads = _leading_costs(shapes[start:stop])
            tails = _leading_costs(shapes[start:stop][::-1])[::-1]
            savings[start + 1 : stop] = heads[-1] - heads[:-1] - tails[1:]
            total += heads[-1]
        if savings.max() < max(_LEAST_SAVING, _LEAST_SHARE * total):
            break
        edges = sorted([*edges, int(savings.argmax())])
    return edges


def stack(tensors: Sequence[Tensor], shape: Sequence[int]) -> Inexact[Array, "count ..."]:
    """The tensors along a new first axis, each padded with zeros to `shape`."""
    dtype = np.result_type(*{tensor.dtype for tensor in tensors})
    check_fits("the padded tensors", len(tensors) * int(np.prod(shape)) * dtype.itemsize)
    if is_traced(tensors):
        widths = [[(0, n - m) for m, n in zip(t.shape, shape, strict=True)] for t in tensors]
        return jnp.stack([jnp.pad(t, w) for t, w in zip(tensors, widths, strict=True)])
    block = np.zeros((len(tensors), *shape), dtype)
    for row, tensor in zip(block, tensors, strict=True):
        row[tuple(map(slice, tensor.shape))] = tensor
    return to_device(block)


def _layout(shapes: Sequence[tuple[int, ...]]) -> Iterator[tuple[int, int, tuple[int, ...]]]:
    """Where each block starts and stops, and the padded shape of its tensors."""
    for start, stop in itertools.pairwise(_edges(np.array(shapes))):
        left, *inner, right = np.max(shapes[start:stop], axis=0).tolist()
        bond = max(left, right)
        yield start, stop, (bond, *inner, bond)


def pack(tensors: Sequence[Tensor]) -> Packed:
    shapes = tuple(tensor.shape for tensor in tensors)
    blocks = (stack(tensors[start:stop], shape) for start, stop, shape in _layout(shapes))
    return Packed(tuple(blocks), shapes)


def repack(stacks: Sequence[Tensor], shapes: Sequence[tuple[int, ...]]) -> Packed:
    """`pack`, for tensors that lie in a few zero-padded stacks already."""
    firsts = [0, *itertools.accumulate(map(len, stacks[:-1]))]
    blocks = []
    for start, stop, shape in _layout(shapes):
        parts = [
            source[max(start - first, 0) : max(stop - first, 0)]
            for source, first in zip(stacks, firsts, strict=True)
        ]
        padded = [resize(part, (len(part), *shape)) for part in parts if len(part)]
        blocks.append(to_device(namespace(*padded).concatenate(padded)))
    return Packed(tuple(blocks), tuple(shapes))


def unpack(blocks: Sequence[Tensor], shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    """The inverse of `pack`. Leading axes that `vmap` put on the blocks stay."""
    axis = -len(shapes[0]) - 1
    if is_traced(blocks):
        rows = [row for block in blocks for row in jnp.unstack(block, axis=axis)]
    else:
        rows = [row for block in blocks for row in np.moveaxis(np.asarray(block), axis, 0)]
    return [row[(..., *map(slice, shape))] for row, shape in zip(rows, shapes, strict=True)]


def clear_padding(
    block: Inexact[Array, "count ..."], shapes: Sequence[Sequence[int]]
) -> Inexact[Array, "count ..."]:
    """Zero whatever lies outside `shapes`: an optimiser that adds noise writes there too."""
    for axis, sizes in enumerate(np.array(shapes, np.int32).T, start=1):
        if sizes.min() < block.shape[axis]:
            inside = jnp.arange(block.shape[axis], dtype=sizes.dtype)[None, :] < sizes[:, None]
            others = [k for k in range(1, block.ndim) if k != axis]
            block = jnp.where(jnp.expand_dims(inside, others), block, 0)
    return block
