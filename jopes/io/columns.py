"""Amplitudes in columns of text, as people and spreadsheets save them."""

import csv
import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jopes._checks import check_fits
from jopes.io import arrays
from jopes.states.base import as_dims, warn
from jopes.states.dense import Dense

_UNSIGNED = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:(?:[ed]|\*\^)[-+]?\d+)?"
_PLAIN = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?"
_UNIT = r"\*?(?:im|i|j)"
_NUMBER = re.compile(
    rf"[-+]?(?:{_UNSIGNED}(?:{_UNIT}|(?:[-+]|\+-){_UNSIGNED}{_UNIT})?|nan|inf|infinity)", re.ASCII
)
_KET = re.compile(r"\|\d+[>⟩]", re.ASCII)
# What is respelt before a line is split, because it holds a separator.
_PAIR = re.compile(rf"\( *({_PLAIN}) *, *\+?({_PLAIN}) *\)")
_SPACED = re.compile(rf"(?<=[\d.]) *([-+]) *({_UNSIGNED}) ?({_UNIT})\b")
_COMMENT = re.compile(r"(?:^\s*(?:%|//|!)|#).*")
_BRACKETS = str.maketrans("", "", "()[]{}")

_ROLES = {
    "real": r"re(al)?(teil)?",
    "imaginary": r"im(ag(in[aä]r(y|teil))?)?",
    "amplitude": r"amp(litudes?)?|psi|values?|coefficients?",
    "index": r"|index|idx|basis|state|outcome|bitstring",
    "other": r"prob(ability|abilities|s)?|counts?|abs|mag(nitude)?|modulus|phase|arg|angle",
}


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _separator(lines: Sequence[str]) -> str | None:
    """What parts the cells of the lines that start with a number; None for spaces."""
    numeric = [s for s in lines if re.match(r"[\s\"',;|]*[-+]?\.?\d", s) and not _has_word(s)]
    sample = "\n".join(line.strip() for line in numeric[-200:])
    for separator in ";\t":
        if separator in sample:
            return separator
    # In "0,5 0,25" the commas are decimal.
    spaced = re.search(r"[\dij] +[-+]?\d", sample) and not re.search(r", |\.", sample)
    return "," if "," in sample and not spaced else None


def _has_word(line: str) -> bool:
    return bool(re.search(r"[^\W\d]{3}", line))


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(row: _Row) -> bool:
    return all(not c or _NUMBER.fullmatch(c) or _KET.fullmatch(c) for c in row.cells)


def _table(text: str) -> tuple[list[str], list[_Row], str | None]:
    """The cells of the line above the numbers, the rows of numbers, and their separator."""
    raw = text.lower().split("\n")
    lines = [_COMMENT.sub("", line) for line in raw]
    lines = [_PAIR.sub(r"\1+\2j", s) if "(" in s else s for s in lines]
    lines = [_SPACED.sub(r"\1\2\3", s) if "i" in s or "j" in s else s for s in lines]
    lines = [line.translate(_BRACKETS) for line in lines]
    separator = _separator(lines)
    try:
        rows = [_Row(k, _split(line, separator)) for k, line in enumerate(lines, start=1)]
    except csv.Error as error:
        raise ValueError(f"this is not a table of numbers: {error}") from None
    rows = list(itertools.dropwhile(lambda row: not _is_data(row), (r for r in rows if r.cells)))
    if not rows:
        raise ValueError("no line holds only numbers, so this is not a table of amplitudes")
    if len(rows) > 1 and not rows[0].cells[0] and rows[1].cells[0]:
        del rows[0]  # pandas heads its index with nothing, and unnamed columns with numbers
    above = next((s for s in reversed(raw[: rows[0].line - 1]) if s.strip(" \t,;")), "")
    header = _split(above.lstrip("#%/!"), separator) if len(above) < 1000 else []
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows)
    if margin:
        header, rows = header[margin:], [_Row(line, cells[margin:]) for line, cells in rows]
    return header, rows, separator


def _role(name: str) -> str | None:
    words = re.findall(r"[^\W\d_]+", name) or [name]
    if len(words) > 3:  # a title
        return None
    return next(
        (r for r, form in _ROLES.items() if any(re.fullmatch(form, w) for w in words)), None
    )


def _join_decimal_commas(rows: list[_Row], roles: list[str | None]) -> list[_Row]:
    """One column, if the only comma of each row is a decimal one, as in 0,707."""
    if (len(roles) == 2 and all(roles)) or len(rows) == 1:
        return rows
    joined = [_Row(line, [",".join(cells)]) for line, cells in rows]
    if not all(_NUMBER.fullmatch(row.cells[0]) and "." not in row.cells[0] for row in joined):
        return rows
    tails = [row for row in rows if len(row.cells) == 2 and row.cells[1].strip("0")]
    named = roles in (["amplitude"], ["real"])
    if named or not tails or any(len(c) == 1 or re.match(r"0\d", c[1]) for _, c in rows):
        return joined
    raise ValueError(
        f"line {tails[0].line} is ambiguous: {','.join(tails[0].cells)!r} may be one number with "
        "a decimal comma, or two columns; put the header 'amplitude' or 're,im' above the numbers"
    )


def _numbers(rows: Sequence[_Row], column: int) -> Complex[np.ndarray, " rows"]:
    values = np.empty(len(rows), complex)
    for k, (line, cells) in enumerate(rows):
        cell = cells[column]
        if not _NUMBER.fullmatch(cell) or "n" in cell:
            raise ValueError(f"line {line} has {cell[:40]!r} where a finite number should be")
        cell = cell.replace(",", ".").replace("d", "e").replace("*^", "e").replace("+-", "-")
        values[k] = complex(cell.replace("*", "").replace("im", "j").replace("i", "j"))
    if not np.isfinite(values).all():
        line = rows[int(np.isfinite(values).argmin())].line
        raise ValueError(f"line {line} has a number too large for double precision")
    return values


def _check_decimal_marks(rows: Sequence[_Row]) -> None:
    comma, point = (next((r.line for r in rows if m in "".join(r.cells)), None) for m in ",.")
    if comma and point:
        raise ValueError(
            f"line {comma} has a comma in a number and line {point} a point, so the decimal mark "
            "is ambiguous; use one of them, and no thousands separator"
        )


def _are_bitstrings(cells: Sequence[str]) -> bool:
    if all(map(_KET.fullmatch, cells)):
        return True
    width = len(cells[0])
    if width < 2 or not all(len(c) == width and c.isascii() and c.isdigit() for c in cells):
        return False
    return any(cell[0] == "0" for cell in cells) or not "".join(cells).strip("01")


def _has_index(rows: Sequence[_Row], roles: Sequence[str | None]) -> bool:
    """Whether the first column says which amplitude a row holds."""
    first, width = [row.cells[0] for row in rows], len(rows[0].cells)
    if width == 1 or roles[0] in ("real", "imaginary"):
        return False
    if _are_bitstrings(first):
        return True
    if not all(re.fullmatch("[0-9]{1,18}", cell) for cell in first):
        return False
    if width > 2 or roles[0] == "index":
        return True
    numbers = [int(cell) for cell in first]
    if len(set(numbers)) < len(numbers):
        return False
    if len(rows) > 2 and numbers == list(range(numbers[0], numbers[0] + len(rows))):
        return True
    raise ValueError(
        "the first column is ambiguous: its whole numbers may be indices or real parts; put the "
        "header 'index,amplitude' or 're,im' above the numbers"
    )


def _amplitudes(
    rows: Sequence[_Row], roles: Sequence[str | None], start: int
) -> Complex[np.ndarray, " rows"]:
    """The values in the columns from `start` on."""
    columns = list(range(start, len(roles)))
    if roles.count("real") == roles.count("imaginary") == 1:
        columns = [roles.index("real"), roles.index("imaginary")]
    elif "other" in roles:
        raise ValueError(
            "the header names probabilities, counts, moduli or phases, but a state needs "
            "amplitudes: one column of them, or real and imaginary parts"
        )
    if len(columns) > 2:
        raise ValueError(
            f"line {rows[0].line} has {len(roles)} columns, which is ambiguous; keep one column "
            "of amplitudes, or name two columns 're' and 'im' in a header"
        )
    first, *rest = (_numbers(rows, column) for column in columns)
    if not rest:
        return first
    if first.imag.any() or rest[0].imag.any():
        raise ValueError(
            "two columns must be real and imaginary parts, but they hold complex numbers"
        )
    return first + 1j * rest[0]


def _placed(
    values: Complex[np.ndarray, " rows"], rows: Sequence[_Row], dims: arrays.Dims
) -> Complex[np.ndarray, " size"]:
    """The vector that has each value where the first column says."""
    cells = [row.cells[0] for row in rows]
    if _are_bitstrings(cells):
        digits = [[int(digit) for digit in cell.strip("|>⟩")] for cell in cells]
        sizes = (dims or 2,) * len(digits[0]) if isinstance(dims, int | None) else as_dims(dims, 1)
        size = math.prod(sizes)
        check_fits(f"the dense form of {len(sizes)} sites", 32 * size)
        for row, own in zip(rows, digits, strict=True):
            if len(own) != len(sizes) or any(d >= s for d, s in zip(own, sizes, strict=True)):
                raise ValueError(f"line {row.line}: {row.cells[0]} does not fit dims={dims or 2}")
        places = np.ravel_multi_index(tuple(np.array(digits).T), sizes)
    else:
        size, places = len(rows), np.array([int(cell) for cell in cells])
        if places.min() > 1 or places.max() - places.min() >= size:
            raise ValueError(
                f"the indices in the first column run from {places.min()} to {places.max()}, but "
                f"there are {size} rows; list every amplitude, or label the rows with bitstrings"
            )
        places -= places.min()
    repeats = np.setdiff1d(np.arange(len(rows)), np.unique(places, return_index=True)[1])
    if len(repeats):
        raise ValueError(f"line {rows[repeats[0]].line} repeats the index {cells[repeats[0]]}")
    vector = np.zeros(size, complex)
    vector[places] = values
    return vector


def _warn_of_probabilities(vector: np.ndarray) -> None:
    if np.isrealobj(vector) and 0 <= vector.min() <= vector.max() < 1:
        uneven = vector[vector > 0].min(initial=1) < vector.max()
        if uneven and abs(vector.sum() - 1) < 1e-6 < abs(vector @ vector - 1):
            warn("the numbers add up to 1 as probabilities do, but are read as amplitudes")


def read(text: str, dims: arrays.Dims) -> Dense:
    header, rows, separator = _table(text)
    roles = [_role(name) for name in header]
    if separator == ",":
        rows = _join_decimal_commas(rows, roles)
    if len(rows) == 1 and not _are_bitstrings(rows[0].cells[:1]) and "imaginary" not in roles:
        rows = [_Row(rows[0].line, [cell]) for cell in rows[0].cells]  # a row vector
    width = len(rows[0].cells)
    for line, cells in rows:
        if len(cells) != width:
            raise ValueError(
                f"line {line} ({' '.join(cells)[:40]!r}) has {len(cells)} columns, but line "
                f"{rows[0].line} has {width}"
            )
    _check_decimal_marks(rows)
    if len(roles) != width:
        roles = [None] * width
    indexed = _has_index(rows, roles)
    vector = _amplitudes(rows, roles, int(indexed))
    if indexed:
        vector = _placed(vector, rows, dims)
    if not vector.imag.any():
        vector = vector.real
    _warn_of_probabilities(vector)
    return arrays.convert(vector, dims)
