"""ITensor's MPS and MPO, and PastaQ's LPDO in HDF5."""

import collections
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from jopes.io import hdf5
from jopes.io.network import CYCLIC, OPERATOR, Labelled, as_chain, as_mpo, check_tensors_fit
from jopes.states.chain import LPTN, MPS
from jopes.states.mpo import MPO


class _Index(NamedTuple):
    """What ITensor compares to tell whether two tensors share an index."""

    id: int
    prime_level: int
    tags: str


def _integer(group: Any, name: str) -> int:
    return int(hdf5.values(group[name]).item())


def _indices(tensor: Any) -> list[Any]:
    return [tensor[f"inds/index_{k + 1}"] for k in range(_integer(tensor, "inds/length"))]


def _shape(tensor: Any) -> list[int]:
    return [_integer(index, "dim") for index in _indices(tensor)]


def _block_sparse(
    tensor: Any, storage: Any, data: Inexact[np.ndarray, " entries"]
) -> Inexact[np.ndarray, "..."]:
    """Each row of "offsets" is a block's number on each index, from 1, and its start in `data`."""
    edges = [[0, *hdf5.values(index["space/dims"]).cumsum().tolist()] for index in _indices(tensor)]
    places, blocks = [], []
    for *numbers, start in hdf5.values(storage["offsets"]).reshape(-1, len(edges) + 1).tolist():
        place = [(starts[k - 1], starts[k]) for starts, k in zip(edges, numbers, strict=True)]
        shape = [stop - first for first, stop in place]
        if min(numbers) < 1 or not 0 <= start <= len(data) - math.prod(shape):
            raise ValueError(f"{tensor.name} has a block outside its data")
        places.append(place)
        blocks.append(data[start : start + math.prod(shape)].reshape(shape, order="F"))
    return hdf5.from_blocks(_shape(tensor), places, blocks)


def _array(tensor: Any) -> Inexact[np.ndarray, "..."]:
    storage = tensor["storage" if "storage" in tensor else "store"]
    kind = hdf5.text(storage.attrs["type"])
    if not kind.startswith(("Dense", "BlockSparse")):
        raise ValueError(f"{tensor.name} has {kind} storage; only Dense and BlockSparse are read")
    data = hdf5.values(storage["data"]).ravel()
    if "__complex__" in storage["data"].attrs:  # C++ ITensor writes pairs of reals
        data = data[0::2] + 1j * data[1::2]
    if kind.startswith("BlockSparse"):
        return _block_sparse(tensor, storage, data)
    shape = _shape(tensor)
    if data.size != math.prod(shape):
        raise ValueError(f"{tensor.name} has {data.size} entries for the shape {shape}")
    return data.reshape(shape, order="F")


def _identity(index: Any) -> _Index:
    return _Index(_integer(index, "id"), _integer(index, "plev"), hdf5.text(index["tags/tags"]))


def _saved_tensors(group: Any) -> list[Any]:
    kind = hdf5.text(group.attrs["type"])
    if f"{kind}[0]" in group or "length" not in group:  # SeeMPS writes the same type
        raise ValueError(f"{group.name} is an {kind}, but not in ITensor's layout")
    length = _integer(group, "length")
    tensors = []
    for number in range(1, length + 1):
        if (name := f"{kind}[{number}]") not in group:
            raise ValueError(f"{group.name} is damaged: it has {length} sites, but lacks {name}")
        tensors.append(group[name])
    return tensors


def _physical(site: int, loose: dict[_Index, int]) -> _Index:
    """The site's own index among its open ones, given with their sizes."""
    if not loose:
        raise ValueError(f"site {site} has no physical index")
    if sum(size > 1 for size in loose.values()) > 1:
        raise ValueError(f"site {site} has several open indices: {OPERATOR}")
    return max(loose, key=loose.__getitem__)


def _network(group: Any) -> tuple[list[Labelled], list[dict[_Index, int]]]:
    """The tensors, and the open indices of each with their sizes."""
    saved = _saved_tensors(group)
    check_tensors_fit("the tensors", map(_shape, saved))
    legs = [tuple(map(_identity, _indices(tensor))) for tensor in saved]
    tensors = [
        Labelled(_array(tensor), indices) for tensor, indices in zip(saved, legs, strict=True)
    ]
    uses = collections.Counter(leg for indices in legs for leg in indices)
    open_indices = [
        {leg: size for leg, size in zip(indices, tensor.array.shape, strict=True) if uses[leg] == 1}
        for indices, tensor in zip(legs, tensors, strict=True)
    ]
    return tensors, open_indices


def _ket_and_bra(site: int, loose: dict[_Index, int]) -> list[_Index]:
    """An operator acts on the index with fewer primes, so the other one is its row."""
    wide = [index for index, size in loose.items() if size > 1] or list(loose)
    if len(wide) != 2:
        raise ValueError(f"site {site} of the MPO has {len(wide)} open indices: {OPERATOR}")
    if wide[0].id != wide[1].id or wide[0].prime_level == wide[1].prime_level:
        raise ValueError(
            f"site {site} of the MPO does not have one index at two prime levels, so its ket "
            "cannot be told from its bra"
        )
    return sorted(wide, key=lambda index: -index.prime_level)


def read_mpo(group: Any) -> MPO:
    tensors, open_indices = _network(group)
    kets, bras = zip(*(_ket_and_bra(*pair) for pair in enumerate(open_indices)), strict=True)
    if (mpo := as_mpo(tensors, kets, set(bras))) is None:
        raise ValueError(CYCLIC)
    return mpo


def read(group: Any) -> MPS | LPTN:
    tensors, open_indices = _network(group)
    physical, purifiers = [], set()
    for site, loose in enumerate(open_indices):
        traced = {leg for leg in loose if hdf5.is_purifier(leg.tags) and len(loose) > 1}
        physical.append(_physical(site, {k: loose[k] for k in loose if k not in traced}))
        purifiers |= traced
    if (chain := as_chain(tensors, physical, purifiers)) is None:
        raise ValueError(CYCLIC)
    return chain
