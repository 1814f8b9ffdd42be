"""Which columns of a table hold the amplitudes, and whether they are amplitudes at all."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Inexact

from jopes.io import arrays
from jopes.io.columns import header, spelling
from jopes.io.columns.header import Role
from jopes.io.columns.labels import Labels, is_full_range
from jopes.io.columns.table import Table
from jopes.states.base import warn

Values = Inexact[np.ndarray, " rows"]

_NOT_AMPLITUDES = {
    Role.PROBABILITY: "probabilities",
    Role.COUNT: "counts or shots",
    Role.MODULUS: "moduli or phases",
    Role.PHASE: "moduli or phases",
}
_VOUCH = "if they are amplitudes, name their column 'amplitude' in a header"
_PARTS = (Role.AMPLITUDE, Role.REAL, Role.IMAGINARY)
# Fewer rows of zeros and ones than this are more likely a small state typed by hand.
_LEAST_SHOTS = 8


def _are_bits(columns: Sequence[Sequence[str]]) -> bool:
    return all(re.fullmatch(r"[01]([.,]0*(e\+00)?)?", cell) for cells in columns for cell in cells)


def _look_like_shots(table: Table) -> bool:
    columns = [table.columns[k] for k, role in enumerate(table.roles) if role != Role.ROW_NUMBER]
    if len(columns) == 1:
        is_named = bool(table.having(Role.OUTCOME)) or "index" in table.names
        are_indices = is_named and bool(spelling.whole_numbers(columns[0]))
        return are_indices or spelling.are_surely_bitstrings(columns[0])
    are_sites = len(table.having(Role.SITE)) == len(columns)
    # Three columns may be an index and two parts, but only two indices are bits.
    is_wide = len(columns) > 3 or (len(columns) == 3 and len(table.lines) > 2)
    return are_sites or (is_wide and _are_bits(columns))


def refuse_shots(table: Table) -> None:
    """Refuse a table that has outcomes, but nothing that could be their amplitudes."""
    if not table.having(*_PARTS) and _look_like_shots(table):
        raise ValueError(
            "this looks like a list of shots, but a state needs an amplitude for each outcome; if "
            "the numbers are amplitudes, put them in one column below the header 'amplitude'"
        )


def _check_pair(table: Table, first: int, second: int) -> None:
    """Doubt that two columns are the real and imaginary parts, if their names suggest otherwise."""
    roles, names = (table.roles[first], table.roles[second]), table.names
    if roles == (Role.AMPLITUDE, Role.AMPLITUDE):  # as in "psi0,psi1"
        is_doubtful = names[first][-1].isdigit() and names[second][-1].isdigit()
    elif Role.AMPLITUDE in roles and Role.UNKNOWN in roles:  # as in "x,psi"
        is_title = any(" " in names[k] or names[k].endswith("s") for k in (first, second))
        is_doubtful = not is_title
    else:
        is_doubtful = roles[0] == Role.IMAGINARY or roles[1] == Role.REAL
    if not is_doubtful:
        return
    message = (
        f"{table.describe(first)} and {table.describe(second)} are ambiguous: they may be real and "
        "imaginary parts, or amplitudes and something else; name them 're' and 'im', or "
        "'amplitude' and 'note'"
    )
    if not table.spaced:
        raise ValueError(message)
    warn(f"{message}. They are read as real and imaginary parts")


def choose(table: Table, labels: Labels) -> list[int]:
    """One column of amplitudes, or those of the real and the imaginary part."""
    named = header.amplitude_columns(table.roles)
    if len(named) == 2:
        return named
    if len(table.columns) == 1 and table.roles[0] not in _NOT_AMPLITUDES:
        return [0]
    columns = [
        column
        for column in table.having(Role.UNKNOWN, *_PARTS)
        if column not in labels.columns
        and (table.roles[column] in _PARTS or any(map(spelling.is_number, table.columns[column])))
    ]
    if named and columns == named:
        return named
    if others := table.having(*_NOT_AMPLITUDES):
        raise ValueError(
            f"by its name, {table.describe(others[0])} holds "
            f"{_NOT_AMPLITUDES[table.roles[others[0]]]}, but a state needs amplitudes: one column "
            "named 'amplitude', or two named 're' and 'im'"
        )
    if not 1 <= len(columns) <= 2:
        raise ValueError(
            f"line {table.lines[0]} has {len(table.columns)} columns, which is ambiguous; put a "
            "header above them that names the amplitudes ('amplitude', or 're' and 'im') and any "
            "labels ('index', 'bitstring', or 'q0', 'q1', ...), or save a matrix as .npy"
        )
    if len(columns) == 2:
        _check_pair(table, *columns)
    return columns


def _check_decimal_marks(table: Table, columns: Sequence[int]) -> None:
    def first_line(mark: str) -> int | None:
        rows = zip(table.lines, *(table.columns[column] for column in columns), strict=True)
        return next((line for line, *cells in rows if mark in "".join(cells)), None)

    if (comma := first_line(",")) and (point := first_line(".")):
        raise ValueError(
            f"line {comma} has a comma in a number and line {point} a point, so the decimal mark "
            "is ambiguous; use one of them, and no thousands separator"
        )


def values(table: Table, columns: Sequence[int]) -> Values:
    """The amplitude in each row; real if all of them are."""
    _check_decimal_marks(table, columns)
    parts = [spelling.numbers(table.columns[column], table.lines) for column in columns]
    if len(parts) == 2 and any(part.imag.any() for part in parts):
        raise ValueError("two columns must be real and imaginary parts, but these are complex")
    total = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
    return total if total.imag.any() else total.real


def _suspicion_of_pairs(table: Table, found: Values) -> str | None:
    """What two unlabelled columns look like, if not like real and imaginary parts."""
    real, imaginary = found.real, found.imag
    if len(found) >= _LEAST_SHOTS and _are_bits(table.columns) and (real * imaginary).any():
        return "the rows look like a list of shots"
    is_normalised = np.isclose(np.hypot.reduce(real), 1, atol=1e-3)
    are_indices = is_full_range(spelling.whole_numbers(table.columns[1]))
    if are_indices and (len(found) > 2 or is_normalised):
        return "the second column looks like an index (header 'amplitude,index')"
    if len(found) == 2 and real[1] == imaginary[0] and abs(found).max() < 1:
        # For a pure state, the two readings agree.
        is_mixed = np.linalg.det([real, imaginary]) > 1e-6
        if is_mixed and np.isclose(real[0] + imaginary[1], 1):
            return "the rows look like a density matrix (save that as .npy)"
    return None


def warn_of_lookalikes(table: Table, labels: Labels, columns: Sequence[int], found: Values) -> None:
    """Warn if the values look like something else, unless a header vouches for them."""
    vouched = any(
        table.roles[column] in _PARTS and not table.names[column].startswith("value")
        for column in columns
    )
    if vouched:
        return
    if len(table.columns) == len(columns) == 2 and (hint := _suspicion_of_pairs(table, found)):
        warn(f"{hint}, but all is read as real and imaginary parts; the header 're,im' confirms it")
    elif len(table.columns) == 1 and spelling.are_bitstrings(table.columns[0]):
        warn(f"the numbers look like a list of shots, but are read as amplitudes; {_VOUCH}")
    elif hint := arrays.suspicion_of_values(found, labelled=bool(labels.columns)):
        warn(f"{hint}; {_VOUCH}")
