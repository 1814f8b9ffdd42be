"""The state among the named arrays of an .npz or .mat file."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jopes.io import arrays, leg_order
from jopes.io.leg_order import Values
from jopes.states.base import State, warn

_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)", re.ASCII)
_DIGITS = re.compile("[0-9]+")
_CHOOSE = "choose one with group= or --group"


class Variable(NamedTuple):
    """An array that is read only when it is needed, since files hold other things too."""

    read: Callable[[], Values]
    # False for notes: words, and single numbers such as an energy.
    may_be_state: bool
    # MATLAB drops the last axis of an array if its size is 1.
    trimmed: bool = False
    # The name with a subscript for each axis of a cell array, `A{1,2}`, in place of one for all.
    place: str = ""
    # False inside a struct array, a record, a pickle or an object, which mostly hold parameters.
    is_plain: bool = True


def are_outcomes(texts: Values) -> bool:
    """Whether strings are several of digits, which would say where the amplitudes belong."""
    return texts.size > 1 and bool(np.char.isdigit(np.char.strip(texts)).all())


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
        if len(members) > 1 and ending.startswith(")."):  # a field of a struct array
            title += ending[1:]
        if not title or title in series:
            title = f"{stem}*{ending}"
        series[title] = in_order
    return series


def _numbers(name: str) -> list[int]:
    return [int(digits) for digits in _DIGITS.findall(name)]


def _running_only(name: str, position: int) -> str:
    """`name` with a colon for one of its numbers: "A{:,1}"."""
    start, stop = list(_DIGITS.finditer(name))[position].span()
    return f"{name[:start]}:{name[stop:]}"


def _check_numbering(names: Sequence[str]) -> None:
    """One number in the names must count the sites, and any others must stay the same."""
    columns = list(zip(*map(_numbers, names), strict=True))
    running = [k for k, column in enumerate(columns) if len(set(column)) > 1]
    if len(running) > 1:
        lengths = {k: len(set(columns[k])) for k in running}
        readings = [f'"{_running_only(names[0], k)}" has {n} sites' for k, n in lengths.items()]
        raise ValueError(
            f"the arrays {names[0]!r} to {names[-1]!r} make a grid of "
            f"{'x'.join(map(str, lengths.values()))}, whose columns or rows may be chains: "
            f"{', and '.join(readings)}; {_CHOOSE}, or for a lattice use jopes.PEPS"
        )
    numbers = columns[running[0] if running else -1]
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


def _chain(names: Sequence[str], found: Mapping[str, Variable], legs: str | None) -> State:
    tensors = [found[name].read() for name in names]
    span = f"the arrays {names[0]!r} to {names[-1]!r}"
    if legs is None and _are_whole_states(tensors):
        raise ValueError(
            f'{span} are ambiguous: for the tensors of a chain give legs="lpr" (--legs); if each '
            f"is a state, {_CHOOSE}"
        )
    try:
        return leg_order.as_chain(tensors, legs, found[names[0]].trimmed)
    except ValueError as error:
        raise ValueError(f"{span} make no chain: {error}; if each is a state, {_CHOOSE}") from None


def _matching(places: Mapping[str, str], pattern: str) -> list[str]:
    """The names whose places have a number where `pattern` has `:` or `*`, in numeric order."""
    parts = re.split("[:*]", pattern.replace(" ", ""))
    matches = re.compile("[0-9]+".join(map(re.escape, parts))).fullmatch
    names = [name for name, place in places.items() if matches(place)]
    return sorted(names, key=lambda name: _numbers(places[name]))


def _likeliest(series: Mapping[str, list[str]], found: Mapping[str, Variable]) -> str | None:
    """A struct array of tensors goes before plain arrays, and one of those before all the rest."""
    plain = [title for title, names in series.items() if found[names[0]].is_plain]
    chains = [
        title
        for title, names in series.items()
        if ")." in names[0]
        and len(names) > 1
        and any(found[name].read().ndim > 2 for name in names)
    ]
    if chains:
        is_clear = len(chains) == 1 and all(len(series[title]) == 1 for title in plain)
        return chains[0] if is_clear else None
    return plain[0] if len(plain) == 1 else None


def _chosen(found: Mapping[str, Variable], group: str | None) -> list[str]:
    """The name of the one array, or the names of a chain's tensors."""
    if group is not None and group in found:
        return [group]
    places = {name: v.place or name for name, v in found.items() if v.may_be_state}
    series = _series(list(places))
    if not series:
        raise ValueError("there is no array of numbers in it")
    if group is not None:
        if names := series.get(group) or _matching(places, group):
            return names
        inside = {key: names for key, names in series.items() if key.startswith(f"{group}.")}
        if not inside:
            raise ValueError(f"there is no array or chain {group!r}, only {_listing(series)}")
        series = inside
    elif len(series) > 1 and (title := _likeliest(series, found)):
        others = _listing({key: names for key, names in series.items() if key != title})
        warn(
            f"{title} is read as the state, but the file also holds {others}; to be sure, {_CHOOSE}"
        )
        return series[title]
    if len(series) > 1:
        raise ValueError(
            f"there are {len(series)} arrays or chains ({_listing(series)}); if one is the whole "
            "state, name it with group= or --group, or else build the state with jopes.MPS or "
            "jopes.Dense"
        )
    return next(iter(series.values()))


def _listing(series: Mapping[str, list[str]]) -> str:
    return ", ".join(list(series)[:8])


def convert(
    found: Mapping[str, Variable], dims: arrays.Dims, group: str | None, legs: str | None
) -> State:
    """One array is read as in an .npy file, and numbered arrays are the tensors of a chain."""
    names = _chosen(found, group)
    if len(names) == 1:
        if legs is not None:
            raise ValueError(f"legs applies only to a chain, but {names[0]!r} is a single array")
        return arrays.convert(found[names[0]].read(), dims)
    _check_numbering([found[name].place or name for name in names])
    if dims is not None:
        raise ValueError("dims applies only to a single array; a chain has its own")
    return _chain(names, found, legs)
