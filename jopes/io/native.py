"""States and explorations in jopes' own archives. docs/file-format.md describes them."""

import math
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jopes import _archive
from jopes._writing import PathLike
from jopes.results.exploration import Exploration
from jopes.runtime.compiling import check_eager
from jopes.states.base import State
from jopes.states.chain import LPTN, MPS
from jopes.states.dense import Dense
from jopes.states.lattice import PEPS
from jopes.states.mpo import MPO
from jopes.states.tree import TTN, TTO

# The class of each kind, and the header's name for what its constructor needs beside the tensors.
_STATES: dict[str, tuple[Any, str | None]] = {
    "mps": (MPS, None),
    "lptn": (LPTN, None),
    "mpo": (MPO, None),
    "ttn": (TTN, "legs"),
    "tto": (TTO, "legs"),
    "dense": (Dense, "dims"),
    "peps": (PEPS, "lattice"),
}


def write_state(path: PathLike, obj: State) -> None:
    check_eager("save", obj, "the state outside it")
    kind = next((kind for kind, (cls, _) in _STATES.items() if isinstance(obj, cls)), None)
    if kind is None:
        raise TypeError(f"the file format has no place for a {type(obj).__name__}")
    tensors, rest = obj.definition()
    meta = {"shapes": [tensor.shape for tensor in tensors]}
    if name := _STATES[kind][1]:
        meta[name] = rest
    entries = np.concatenate([np.ravel(tensor) for tensor in tensors])
    # A file that load would refuse must not replace a good one.
    obj.validate()
    _archive.write(path, kind, meta, {"entries": entries})


def _state(kind: str, meta: dict[str, Any], entries: Shaped[np.ndarray, "..."]) -> State:
    shapes = meta["shapes"]
    if not all(isinstance(size, int) and size > 0 for shape in shapes for size in shape):
        raise ValueError("the header is damaged: its shapes are not lists of positive integers")
    sizes = [math.prod(shape) for shape in shapes]
    if entries.shape != (sum(sizes),):
        raise ValueError(f"the header's shapes need {sum(sizes)} entries, not {entries.shape}")
    pieces = np.split(entries, np.cumsum(sizes)[:-1])
    tensors = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
    if kind == "peps":
        height, width = meta["lattice"]
        if height * width != len(tensors):
            raise ValueError("the header is damaged: its lattice does not match its shapes")
        return PEPS(tensors[row * width : (row + 1) * width] for row in range(height))
    cls, name = _STATES[kind]
    if kind == "dense":
        return cls(*tensors, meta["dims"])
    return cls(tensors, meta[name]) if name else cls(tensors)


def read(path: PathLike) -> State | Exploration:
    kind, meta, arrays = _archive.read(path)
    if kind != "exploration" and kind not in _STATES:
        raise ValueError(f"it holds a {kind!r}, which this jopes does not know; upgrade jopes")
    try:
        if kind == "exploration":
            return Exploration._from_archive(meta, arrays)
        return _state(kind, meta, arrays["entries"])
    except (LookupError, TypeError) as error:
        raise ValueError(f"the saved {kind} is damaged ({error!r})") from None
