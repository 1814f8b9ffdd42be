"""Which outcome each row of a table is: by a bitstring, a column for each site, or an index."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int

from jopes._checks import check_fits
from jopes.io.arrays import Dims
from jopes.io.columns import header, spelling
from jopes.io.columns.header import Role
from jopes.io.columns.table import Table
from jopes.io.network import BYTES_PER_ENTRY
from jopes.states.base import as_dims

Digits = Int[np.ndarray, "rows sites"]


class Labels(NamedTuple):
    # The columns that were read as labels or as row numbers.
    columns: list[int]
    # Where the amplitude of each row goes in a vector of `size`.
    places: Int[np.ndarray, " rows"]
    size: int
    # Whether the labels give the value of each site, which leaves no doubt.
    by_site: bool

    def place(self, values: Inexact[np.ndarray, " rows"]) -> Inexact[np.ndarray, " size"]:
        vector = np.zeros(self.size, values.dtype)
        vector[self.places] = values
        return vector


def is_full_range(numbers: Sequence[int] | None) -> bool:
    """Whether these are all the indices, from 0 or from 1, in any order."""
    if not numbers or min(numbers) > 1:
        return False
    return sorted(numbers) == list(range(min(numbers), min(numbers) + len(numbers)))


def _are_distinct(*columns: Sequence[str]) -> bool:
    return len(set(zip(*columns, strict=True))) == len(columns[0])


def _is_row_number(cells: Sequence[str]) -> bool:
    return spelling.whole_numbers(cells) is not None and _are_distinct(cells)


def _bitstrings(cells: Sequence[str], role: Role) -> list[str] | None:
    """The cells as strings of digits, if they are outcomes."""
    if re.fullmatch(r"0b[01]+|\d( \d)+", cells[0]):
        cells = [cell.removeprefix("0b").replace(" ", "") for cell in cells]
    is_named = role == Role.OUTCOME
    if spelling.are_bitstrings(cells) or (is_named and spelling.are_digit_strings(cells)):
        return [cell.strip("|>⟩") for cell in cells]
    # A spreadsheet drops leading zeros. If no row is left out, their number is known.
    width = max(map(len, cells))
    if is_named and 1 < width < 40 and len(cells) == 2**width and not "".join(cells).strip("01"):
        return [cell.zfill(width) for cell in cells]
    return None


def _bitstring_column(table: Table) -> tuple[int, list[str]] | None:
    """The column that holds the outcomes as strings, and their digits."""
    found = {}
    for column in table.having(Role.OUTCOME, Role.INDEX, Role.ROW_NUMBER, Role.UNKNOWN):
        if strings := _bitstrings(table.columns[column], table.roles[column]):
            found[column] = strings
    # Numbers such as 10 and 11 may be counts or parts of amplitudes, so better evidence goes first.
    named = [k for k in found if table.roles[k] in (Role.OUTCOME, Role.INDEX)]
    sure = [k for k in found if k in named or spelling.are_surely_bitstrings(table.columns[k])]
    likely = [k for k in found if k == 0 or _are_distinct(found[k])]
    columns = sure or likely[:1]
    if len({tuple(found[column]) for column in columns}) > 1:
        raise ValueError(
            f"{table.describe(columns[0])} and {table.describe(columns[1])} both hold bitstrings; "
            "join them if they are parts of one outcome, or else name one of them 'note'"
        )
    return (columns[0], found[columns[0]]) if columns else None


def _in_site_order(table: Table, columns: list[int]) -> list[int]:
    """By the number in their names, as in q1, q0, if the names differ in nothing else."""
    names = [re.fullmatch(r"(\D*)(\d+)\D*", table.names[column]) for column in columns]
    numbered = {int(name[2]): k for k, name in zip(columns, names, strict=True) if name}
    if len(numbered) < len(columns) or len({name[1] for name in names if name}) > 1:
        return columns
    return [numbered[number] for number in sorted(numbered)]


def _are_below(cells: Sequence[str], limit: int) -> bool:
    numbers = spelling.whole_numbers(cells)
    return numbers is not None and max(numbers) < limit


def _site_columns(table: Table, dims: Dims) -> list[int]:
    """Columns named as sites, or small numbers that only together tell the rows apart."""
    if named := table.having(Role.SITE):
        return _in_site_order(table, named)
    if not header.amplitude_columns(table.roles):
        return []
    limit = np.max(2 if dims is None else dims)
    small = [k for k in table.having(Role.UNKNOWN) if _are_below(table.columns[k], limit)]
    cells = [table.columns[column] for column in small]
    if len(small) < 2 or not _are_distinct(*cells):
        return []
    if any(map(_are_distinct, cells)):
        raise ValueError(
            f"{table.describe(small[0])} and {table.describe(small[1])} are ambiguous: they may be "
            "the values of sites, or an index and something else; name them 'q0', 'q1' and so "
            "on, or 'index' and 'note'"
        )
    return _in_site_order(table, small)


def _whole_numbers(table: Table, column: int, wanted: str) -> list[int]:
    cells = table.columns[column]
    if (numbers := spelling.whole_numbers(cells)) is not None:
        return numbers
    row = next(k for k, cell in enumerate(cells) if spelling.whole_numbers([cell]) is None)
    raise ValueError(
        f"line {table.lines[row]} has {cells[row][:40]!r} in {table.describe(column)}, which must "
        f"hold only {wanted}; if the column is no label, name it 'note'"
    )


def _digits_of_strings(table: Table, strings: Sequence[str]) -> Digits:
    for line, string in zip(table.lines, strings, strict=True):
        if len(string) != len(strings[0]):
            raise ValueError(f"line {line}: {string} is not as long as {strings[0]}")
    codes = np.frombuffer("".join(strings).encode(), np.uint8)
    return codes.reshape(len(strings), -1) - ord("0")


def _by_site(table: Table, columns: list[int], digits: Digits, dims: Dims) -> Labels:
    dims = 2 if dims is None else dims
    sites = digits.shape[1]
    sizes = as_dims(dims, 1)
    if np.ndim(dims) == 0:  # one dimension stands for every site
        sizes *= sites
    size = math.prod(sizes)
    check_fits(f"the dense form of {len(sizes)} sites", BYTES_PER_ENTRY * size)
    misfits = (digits >= sizes).any(axis=1) if sites == len(sizes) else np.ones(1, bool)
    if misfits.any():
        row = int(misfits.argmax())
        label = " ".join(table.columns[column][row] for column in columns)
        raise ValueError(f"line {table.lines[row]}: {label} does not fit dims={dims}")
    return Labels(columns, np.ravel_multi_index(tuple(digits.T), sizes), size, by_site=True)


def _find_by_site(table: Table, dims: Dims) -> Labels | None:
    """From bitstrings or from a column for each site. If there are both, they must agree."""
    found = _bitstring_column(table)
    sites = _site_columns(table, dims) if not found or table.having(Role.SITE) else []
    digits = np.transpose([_whole_numbers(table, k, "a site's values 0, 1, ...") for k in sites])
    if not found:
        return _by_site(table, sites, digits, dims) if sites else None
    column, strings = found
    of_strings = _digits_of_strings(table, strings)
    if sites and not np.array_equal(digits, of_strings):
        raise ValueError(
            f"the bitstrings in {table.describe(column)}, read with site 0 leftmost, disagree with "
            "the columns of the sites; keep only one of the two"
        )
    labels = _by_site(table, [column], of_strings, dims)
    # In "0 110 0.8" the first column numbers the rows, and is no real part.
    is_numbered = column == 1 and len(table.columns) > 2 and table.roles[0] == Role.UNKNOWN
    if is_numbered and _is_row_number(table.columns[0]):
        return labels._replace(columns=[column, 0])
    return labels


def _may_be_sites(table: Table) -> bool:
    """Whether rows such as "0 1 0.6" are as likely two sites and a real amplitude."""
    if len(table.columns) < 3 or not set(table.columns[0] + table.columns[1]) <= {"0", "1"}:
        return False
    if not _are_distinct(table.columns[0]):
        return True
    has_fractions = not any(re.fullmatch(r"[-+]?\d+\.?0*", cell) for cell in table.columns[2])
    return "1" in table.columns[1] and has_fractions


def _has_unnamed_index(table: Table) -> bool:
    """Whether the first column holds indices, though no header says so."""
    numbers = spelling.whole_numbers(table.columns[0])
    if table.roles[0] != Role.UNKNOWN or numbers is None:
        return False
    if len(header.amplitude_columns(table.roles)) == 2:
        return _are_distinct(table.columns[0])
    if _may_be_sites(table):
        raise ValueError(
            "the first columns are ambiguous: they may be the values of sites, or an index and a "
            "real part; put a header such as 'q0,q1,amplitude' or 'index,re,im' above the numbers"
        )
    if len(table.columns) > 2:
        return True
    if len(set(numbers)) < len(numbers):
        return False
    is_in_order = is_full_range(numbers) and numbers == sorted(numbers)
    if table.roles[1] != Role.UNKNOWN or (is_in_order and len(numbers) > 2):
        return True
    raise ValueError(
        "the first column is ambiguous: its whole numbers may be indices or real parts; put the "
        "header 'index,amplitude' or 're,im' above the numbers"
    )


def _by_index(table: Table, column: int) -> Labels:
    places = np.array(_whole_numbers(table, column, "indices, or only bitstrings of one length"))
    size = len(places)
    if places.min() > 1 or places.max() - places.min() >= size:
        raise ValueError(
            f"the indices run from {places.min()} to {places.max()}, but there are {size} rows; "
            "list every amplitude, or label the rows with bitstrings that keep their leading zeros"
        )
    return Labels([column], places - places.min(), size, by_site=False)


def _find_by_index(table: Table) -> Labels | None:
    named = table.having(Role.OUTCOME, Role.INDEX)
    if not named and _has_unnamed_index(table):
        named = [0]
    # pandas' row numbers are the last resort, since sorting a table may renumber it.
    columns = named or table.having(Role.ROW_NUMBER)
    return _by_index(table, columns[0]) if columns else None


def find(table: Table, dims: Dims) -> Labels:
    """The labels, or the order of the rows if there are none."""
    rows = len(table.lines)
    labels = None
    if len(table.columns) > 1:
        labels = _find_by_site(table, dims) or _find_by_index(table)
    if labels is None:
        return Labels([], np.arange(rows), rows, by_site=False)
    _, firsts = np.unique(labels.places, return_index=True)
    repeats = np.setdiff1d(np.arange(rows), firsts)
    if len(repeats):
        label = " ".join(table.columns[column][repeats[0]] for column in labels.columns)
        raise ValueError(
            f"line {table.lines[repeats[0]]} repeats the label {label}; a state has one amplitude "
            "for each outcome, unlike a list of shots"
        )
    return labels
