"""Which lines of a text are its rows of numbers, and what their cells are."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from jopes.io.arrays import Dims
from jopes.io.columns import header, lists, spelling
from jopes.io.columns.header import Role
from jopes.states.base import as_dims, warn

_KEYED = re.compile(rf"\s*{lists.KEY}(.*)")
# A longer line is no header, and not worth the search.
_MAX_NAMES = 1000
_NO_BRACKETS = str.maketrans("", "", "[]{}")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Body(NamedTuple):
    rows: list[Row]
    # The separator; None for spaces.
    mark: str | None
    # Whether each row begins with its label, as in "00: 0.6".
    keyed: bool
    # How many empty columns there were to the left of the rows.
    margin: int


def _split(lines: Sequence[lists.Line]) -> tuple[list[Row], str | None, bool]:
    """The rows that are not blank, their separator, and whether they are keyed."""
    filled = [line for line in lines if line.text.strip()]
    keyed = bool(filled and _KEYED.fullmatch(filled[-1].text))
    keys, texts = [], []
    for _, text in filled:
        match = _KEYED.fullmatch(text) if keyed else None
        keys.append([match[1]] if match else [])
        text = match[2] if match else text
        texts.append(text.translate(_NO_BRACKETS) if "[" in text or "{" in text else text)
    mark = spelling.separator(texts)
    rows = [
        Row(line.number, key + spelling.split(text, mark))
        for line, key, text in zip(filled, keys, texts, strict=True)
    ]
    return [row for row in rows if row.cells], mark, keyed


def _are_numbers(cells: Sequence[str]) -> bool:
    return any(cells) and all(not c or spelling.is_number(c) or spelling.is_ket(c) for c in cells)


def _is_below_header(cells: Sequence[str], roles: Sequence[Role], has_text: bool) -> bool:
    """Whether a row that is not all numbers is the first one below a header with `roles`."""
    named = header.amplitude_columns(roles)
    if not named or max(named) >= len(cells):
        return False
    if not re.search(r"\d", "".join(cells)) and header.amplitude_columns(header.roles(cells)):
        return False  # a second header, whose "i" or "im" is no number
    # Labelled rows may be left out, so a spoilt one must not pass for a title.
    is_sure = len(named) == 2 or {Role.SITE, Role.OUTCOME, Role.ROW_NUMBER}.intersection(roles)
    if is_sure and len(cells) == len(roles):
        return any(spelling.is_number(cell) or spelling.is_ket(cell) for cell in cells)
    return (has_text or len(named) == 2) and _are_numbers([cells[column] for column in named])


def _first_of_numbers(rows: Sequence[Row]) -> int:
    """The first row that holds only numbers, or that does so in the columns named above it."""
    has_text = bool(rows) and not _are_numbers(rows[-1].cells)
    roles: list[Role] = []
    for first, (_, cells) in enumerate(rows):
        has_decimal_commas = spelling.is_number(",".join(cells))
        if _are_numbers(cells) or has_decimal_commas or _is_below_header(cells, roles, has_text):
            # Bitstrings may be left out, so no count would tell of a spoilt row taken for a title.
            while first and _share_bitstrings(rows[first - 1].cells, rows[first].cells):
                first -= 1
            return first
        if any(map(str.isalnum, "".join(cells))):  # a rule leaves the header in force
            roles = header.roles(cells[:_MAX_NAMES])
    raise ValueError(
        "no line holds only numbers, so this is not a table of amplitudes; if it has columns of "
        "text, name the others in a header, as 'amplitude' or as 're' and 'im'"
    )


def _share_bitstrings(upper: Sequence[str], lower: Sequence[str]) -> bool:
    pairs = zip(upper, lower, strict=True) if len(upper) == len(lower) else [(upper[0], lower[0])]
    return any(map(spelling.are_bitstrings, pairs))


def _fills(count: int, dims: Dims) -> bool:
    """Whether `count` amplitudes are those of a whole state."""
    return count == math.prod(as_dims(2 if dims is None else dims, count))


def _has_numeric_title(rows: Sequence[Row], dims: Dims) -> bool:
    """Whether the first row is the name "i" or a month, and no imaginary unit or fraction."""
    if len(rows) < 2 or not re.fullmatch(r"[ij]|\d\d?/\d{4}", " ".join(rows[0].cells)):
        return False
    if len(rows[1].cells) > 1 or not _are_numbers(rows[1].cells):
        return True
    return _fills(len(rows) - 1, dims) and not _fills(len(rows), dims)


def _has_numbered_header(rows: Sequence[Row], dims: Dims) -> bool:
    """Whether the first row is the header 0, 1, ... that pandas gives to unnamed columns."""
    if len(rows) < 2:
        return False
    top, below = rows[0].cells, [row.cells for row in rows[1:]]
    if not top[0] and below[0][0]:  # above pandas' index there is no name at all
        return True
    if top != [str(column) for column in range(len(top))]:
        return False
    if len(below[0]) > len(top):  # printed, with the index
        return [cells[0] for cells in below] == [str(row) for row in range(len(below))]
    if len(top) > 1 and spelling.are_surely_bitstrings([cells[0] for cells in below]):
        return True
    if len(below) == 1:
        return len(top) == len(below[0]) > 3
    if _fills(len(rows), dims) or not _fills(len(below), dims):
        return False
    # pandas writes a zero as 0.0 among floats, so a bare 0 there is no amplitude.
    bare = [cell.lstrip("-").isdigit() for cells in below for cell in cells]
    if all(bare):
        warn(
            f"line {rows[0].line} is read as pandas' header; if it is an amplitude, the sites are "
            "not qubits and need dims (--dims)"
        )
    return all(bare) or not any(bare)


def _without_margin(rows: list[Row]) -> tuple[list[Row], int]:
    """The rows without the empty columns to their left, and the number of those."""
    margin = next(k for k in itertools.count() if any(row.cells[k] for row in rows))
    if margin:
        rows = [Row(line, cells[margin:]) for line, cells in rows]
    return rows, margin


def find_rows(lines: Sequence[str], dims: Dims) -> Body:
    """The rows below any title and header."""
    respelt = [spelling.respelt(line) for line in lines]
    listed = lists.unfolded(respelt)
    # Without a list at the end of the text, every line counts as above it.
    above, inside = listed or (lists.numbered(respelt), [])
    rows, mark, keyed = _split(above + inside)
    first = _first_of_numbers(rows)
    if _has_numeric_title(rows[first:], dims) and rows[first].line <= len(above):
        first += 1 + _first_of_numbers(rows[first + 1 :])
    if listed:  # none of its items is a title
        first = min(first, sum(row.line <= len(above) for row in rows))
    del rows[:first]
    if not listed and not keyed and _has_numbered_header(rows, dims):
        del rows[0]
    rows, margin = _without_margin(rows)
    return Body(rows, mark, keyed, margin)
