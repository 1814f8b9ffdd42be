"""The state among the named arrays of an .npz or .mat file."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from jopes.io import arrays
from jopes.states.base import State
from jopes.states.chain import LPTN, MPS

Values = Shaped[np.ndarray, "..."]

_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)", re.ASCII)
_CHOOSE = "choose one with group= or --group"


class Variable(NamedTuple):
    """An array that is read only when it is needed, since files hold other things too."""

    read: Callable[[], Values]
    # False for text and for single numbers, such as an energy.
    may_be_state: bool
    # MATLAB drops the last axis of an array if its size is 1.
    trimmed: bool = False


def _series(names: Sequence[str]) -> dict[str, list[str]]:
    """Names that differ only in their last number, in its order: {"A": ["A0", "A1"], ...}."""
    series = {name: [name] for name in names if not _NUMBERED.fullmatch(name)}
    numbered: dict[tuple[str, str], list[tuple[int, str]]] = {}
    for match in filter(None, map(_NUMBERED.fullmatch, names)):
        stem, number, ending = match.groups()
        numbered.setdefault((stem, ending), []).append((int(number), match[0]))
    for (stem, ending), members in numbered.items():
        in_order: list[str] = [name for _, name in sorted(members)]
        title = stem.rstrip("_-/.{[( ") if len(members) > 1 else in_order[0]
        if not title or title in series:
            title = f"{stem}*{ending}"
        series[title] = in_order
    return series


def _check_numbering(names: Sequence[str]) -> None:
    numbers = [int(re.findall("[0-9]+", name)[-1]) for name in names]
    first = min(numbers[0], 1)
    for expected, (number, name) in enumerate(zip(numbers, names, strict=True), start=first):
        if number != expected:
            raise ValueError(
                f"{name!r} comes where number {expected} should, so the arrays are not a whole "
                f"chain; if each is a state, {_CHOOSE}"
            )


def _is_density_matrix(array: Values) -> bool:
    square = array.ndim == 2 and array.shape[0] == array.shape[1]
    return square and np.allclose(array, array.conj().T) and bool(np.isclose(array.trace(), 1))


def _are_whole_states(tensors: Sequence[Values]) -> bool:
    """Whether arrays that would fit together as a chain are as likely several states."""
    are_rows = all(t.ndim == 2 and len(t) == 1 and t.size >= 4 for t in tensors)
    return are_rows or all(map(_is_density_matrix, tensors))


def _with_right_bonds(tensors: Sequence[Values]) -> list[Values]:
    """Put back the right bonds of size 1. The first tensor may instead lack its left bond."""
    return [
        tensor[..., None] if tensor.ndim == 2 and (site > 0 or len(tensor) == 1) else tensor
        for site, tensor in enumerate(tensors)
    ]


def _chain(names: Sequence[str], found: Mapping[str, Variable]) -> MPS | LPTN:
    tensors = [found[name].read() for name in names]
    span = f"the arrays {names[0]!r} to {names[-1]!r}"
    if _are_whole_states(tensors):
        raise ValueError(
            f"{span} are ambiguous: for the tensors of a chain use jopes.MPS(tensors); if each is "
            f"a state, {_CHOOSE}"
        )
    if found[names[0]].trimmed:
        tensors = _with_right_bonds(tensors)
    full = [tensor for tensor in tensors if tensor.ndim == 4]
    if full and all(tensor.shape[1] == tensor.shape[2] for tensor in full):
        raise ValueError(
            f"{span} are ambiguous: they may be an MPO or a purification; use "
            "jopes.MPO(tensors) or jopes.LPTN(tensors)"
        )
    try:
        return LPTN(tensors) if full else MPS(tensors)
    except ValueError as error:
        raise ValueError(f"{span} make no chain: {error}; if each is a state, {_CHOOSE}") from None


def _chosen(found: Mapping[str, Variable], group: str | None) -> list[str]:
    """The name of the one array, or the names of a chain's tensors."""
    if group is not None and group in found:
        return [group]
    series = _series([name for name, variable in found.items() if variable.may_be_state])
    listing = ", ".join(list(series)[:8])
    if not series:
        raise ValueError("there is no array of numbers in it")
    if group is not None and group not in series:
        raise ValueError(f"there is no array or chain {group!r}, only {listing}")
    if group is None and len(series) > 1:
        raise ValueError(
            f"there are {len(series)} arrays or chains ({listing}); if one is the whole state, "
            "name it with group= or --group, or else build the state with jopes.MPS or jopes.Dense"
        )
    return series[group or next(iter(series))]


def convert(found: Mapping[str, Variable], dims: arrays.Dims, group: str | None) -> State:
    """One array is read as in an .npy file, and numbered arrays are the tensors of a chain."""
    names = _chosen(found, group)
    if len(names) == 1:
        return arrays.convert(found[names[0]].read(), dims)
    _check_numbering(names)
    if dims is not None:
        raise ValueError("dims applies only to a single array; a chain has its own")
    return _chain(names, found)
