"""From rows to a table: one row for each amplitude, and a name and a role for each column."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jopes.io.arrays import Dims
from jopes.io.columns import header, spelling
from jopes.io.columns.header import Role
from jopes.io.columns.rows import Row, find_rows

_LABELS = (Role.INDEX, Role.OUTCOME, Role.SITE, Role.ROW_NUMBER)


class Table(NamedTuple):
    # The line that each row is on.
    lines: list[int]
    columns: list[list[str]]
    names: list[str]
    roles: list[Role]
    # Whether the names may just be the words of a title.
    spaced: bool

    def having(self, *roles: Role) -> list[int]:
        return [column for column, role in enumerate(self.roles) if role in roles]

    def describe(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({name!r})" if (name := self.names[column]) else "")


def _join_decimal_commas(
    rows: list[Row], roles: Sequence[Role], keyed: bool, lines: Sequence[str]
) -> list[Row]:
    """One column, if the only comma of each row is a decimal one, as in 0,707."""
    start = 1 if keyed else 0  # a key is no part of the number
    parts, roles = [cells[start:] for _, cells in rows], roles[start:]
    names_two_columns = len(roles) == 2 and Role.UNKNOWN not in roles
    if names_two_columns or (len(rows) == 1 and not keyed):
        return rows
    if not all(spelling.is_number(text) and "." not in text for text in map(",".join, parts)):
        return rows
    if not keyed and spelling.are_surely_bitstrings([split[0] for split in parts]):
        return rows
    fractional = [row for row, split in enumerate(parts) if len(split) == 2 and split[1].strip("0")]
    # No decimal comma is followed by a space or a bracket.
    if any(re.search(r"\d,[ (]", lines[rows[row].line - 1]) for row in fractional):
        return rows
    names_one_column = len(roles) == 1 and roles[0] not in (Role.UNKNOWN, *_LABELS)
    # Two columns would have no row without a comma, and no number such as the 05 of 0,05.
    is_one_column = any(len(split) == 1 or re.match(r"0\d", split[1]) for split in parts)
    if names_one_column or is_one_column or not fractional:
        return [Row(line, [*cells[:start], ",".join(cells[start:])]) for line, cells in rows]
    key = "index," if keyed else ""
    raise ValueError(
        f"line {rows[fractional[0]].line} is ambiguous: {','.join(parts[fractional[0]])!r} may be "
        f"one number with a decimal comma, or two columns; put the header '{key}amplitude' or "
        f"'{key}re,im' above the numbers"
    )


def _upright(rows: list[Row], roles: Sequence[Role], keyed: bool) -> list[Row]:
    """One row for each amplitude, if the file has them side by side."""
    top = rows[0].cells
    if keyed or Role.IMAGINARY in roles or (Role.SITE in roles and len(roles) == len(top)):
        return rows
    if len(rows) == 1:
        is_named = len(roles) == len(top) and Role.AMPLITUDE in roles
        is_labelled = any(
            spelling.are_surely_bitstrings([cell])
            or ((is_named or column == 0) and spelling.are_bitstrings([cell]))
            for column, cell in enumerate(top)
        )
        return rows if is_labelled else [Row(rows[0].line, [cell]) for cell in top]
    if len(rows) == 2 and len(top) == len(rows[1].cells) > 1:  # perhaps bitstrings above values
        below = rows[1].cells
        if spelling.are_surely_bitstrings(top) and not spelling.are_bitstrings([top[0], below[0]]):
            return [Row(rows[1].line, list(pair)) for pair in zip(top, below, strict=True)]
    return rows


def _columns(rows: Sequence[Row], roles: Sequence[Role]) -> list[list[str]]:
    # A note in the last column may be missing from some rows.
    has_notes = len(roles) > 1 and roles[-1] == Role.NOTE
    width = len(roles) if has_notes else len(rows[0].cells)
    for line, cells in rows:
        if len(cells) != width and not (has_notes and len(cells) == width - 1):
            raise ValueError(
                f"line {line} ({' '.join(cells)[:40]!r}) has {len(cells)} columns, but "
                f"{'the header' if has_notes else f'line {rows[0].line}'} has {width}"
            )
    return [[cells[k] if k < len(cells) else "" for _, cells in rows] for k in range(width)]


def _fitted(names: list[str], spaced: bool, columns: Sequence[list[str]], line: int) -> list[str]:
    """One name for each column, or none if the line above the numbers is no header."""
    roles = header.roles(names, spaced)
    is_known = bool(names) and Role.UNKNOWN not in roles
    has_values = not {Role.NOTE, *_LABELS}.issuperset(roles) and Role.INDEX not in roles
    if is_known and has_values and len(names) == len(columns) - 1:
        numbers = spelling.whole_numbers(columns[0])
        if numbers and len(set(numbers)) == len(numbers) and (len(names) > 1 or len(numbers) > 2):
            return ["", *names]  # R and pandas may leave out the name of their row numbers
    is_labelled = is_known and roles[0] in (Role.INDEX, Role.OUTCOME, Role.ROW_NUMBER)
    if is_labelled and len(names) > len(columns) and not spaced:
        raise ValueError(f"the header has {len(names)} columns, but line {line} has {len(columns)}")
    return names if len(names) == len(columns) else []


def _is_title(roles: Sequence[Role], columns: Sequence[list[str]]) -> bool:
    """Whether words such as "ground state" only seem to head a column of indices."""
    if Role.INDEX not in roles or not {Role.INDEX, Role.AMPLITUDE, Role.UNKNOWN}.issuperset(roles):
        return False
    cells = columns[roles.index(Role.INDEX)]
    numbers = [cell for cell in cells if spelling.is_number(cell) and not cell.isdigit()]
    return len(set(cells)) == 1 < len(cells) or spelling.whole_numbers(numbers) is None


def _believed(name: str, role: Role, cells: Sequence[str], roles: Sequence[Role]) -> Role:
    """`role`, unless the column shows that its name means something else."""
    if role == Role.SITE and not all(re.fullmatch(r"[^.,]*([.,]0*)?", cell) for cell in cells):
        return Role.UNKNOWN
    if name == "p":  # also a momentum, or any other number
        is_signed = any(re.match(r"-|.*[ij]", cell) for cell in cells)
        is_index = header.amplitude_columns(roles) and all(cell.isdigit() for cell in cells)
        return Role.UNKNOWN if is_signed or is_index else role
    if name in ("φ", "ϕ", "phi") and sum(other not in _LABELS for other in roles) == 1:
        return Role.AMPLITUDE  # with no modulus beside it, the name of the state
    return role


def _named(
    names: list[str], spaced: bool, columns: Sequence[list[str]]
) -> tuple[list[str], list[Role]]:
    """The name and the role of each column, as far as its cells bear them out."""
    roles = header.roles(names, spaced)
    if not names or _is_title(roles, columns):
        return [""] * len(columns), [Role.UNKNOWN] * len(columns)
    roles = [_believed(*column, roles) for column in zip(names, roles, columns, strict=True)]
    if len(roles) == 2 and roles[0] in _LABELS and roles[1] == Role.INDEX:
        roles[1] = Role.UNKNOWN  # in "index,state", the state is the vector
    return names, roles


def parse(text: str, dims: Dims) -> Table:
    lines = text.lower().split("\n")
    rows, mark, keyed, margin = find_rows(lines, dims)
    names, spaced = header.find(lines[: rows[0].line - 1], mark, margin + len(rows[0].cells))
    if not any(names[:margin]):  # the header has the same empty columns to its left
        names = names[margin:]
    roles = header.roles(names, spaced)
    if mark == ",":
        rows = _join_decimal_commas(rows, roles, keyed, lines)
    rows = _upright(rows, roles, keyed)
    may_be_title = spaced and Role.UNKNOWN in roles
    columns = _columns(rows, [] if may_be_title else roles)
    names = _fitted(names, spaced, columns, rows[0].line)
    names, roles = _named(names, spaced, columns)
    if keyed and roles[0] != Role.OUTCOME:
        roles[0] = Role.INDEX
    return Table([row.line for row in rows], columns, names, roles, spaced)
