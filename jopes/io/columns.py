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
_INDEX = re.compile(r"\d+(?:[.,]\d*)?(?:e\+?\d+)?", re.ASCII)
# Most files hold nothing else, and need no respelling.
_REALS = re.compile(r"[-+0-9.e,; \t]*")
_KET = re.compile(r"\|\d+[>⟩]", re.ASCII)
# What is respelt before a line is split, because it holds a separator.
_PAIR = re.compile(rf"\( *({_PLAIN}) *, *\+?({_PLAIN}) *\)")
_SPACED = re.compile(rf"(?<=[\d.]) *([-+]) *({_UNSIGNED}) ?({_UNIT})\b")
_BRACKETED = re.compile(r"\(([^()]*[ij]m?) *\)")
# A spreadsheet's #N/A or #VALUE! is no comment.
_COMMENT = re.compile(r"(?:^\s*(?:%|//|!)|#(?!n/a|[a-z/0]+[!?])).*")
_SPELLINGS = {",": ".", "d": "e", "*^": "e", "+-": "-", "*": "", "im": "j", "i": "j"}
_LIST_MARKS = str.maketrans("", "", "[]{}")

_ROLES = {
    "real": r"re(al)?(teil)?",
    "imaginary": r"im(ag(in[aä]r(y|teil))?)?",
    "amplitude": r"amp(litudes?)?|psi|values?|coefficients?",
    "index": r"|index|idx|basis|state|outcome|bitstring",
    "phase": r"phase|arg|angle|phi|theta",
    "other": r"prob(ability|abilities|s)?|counts?|abs|mag(nitude)?|modulus",
}


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _separator(lines: Sequence[str]) -> str | None:
    """What parts the cells of the last lines that start with a number; None for spaces."""
    found = (s.strip() for s in reversed(lines) if re.match(r"[\s\"',;|]*[-+]?\.?\d", s))
    numeric = list(itertools.islice(found, 200))
    wordless = [line for line in numeric if not re.search("[a-z]{3}", line)]
    sample = "\n".join(wordless or numeric)
    for separator in ";\t":
        if separator in sample:
            return separator
    # In "0,5 0,25" the commas are decimal.
    spaced = re.search(r"[\dij] +[-+]?\d", sample) and not re.search(r", |\.", sample)
    return "," if "," in sample and not spaced else None


def _respelt(line: str) -> str:
    """The line without its comment, and with each complex number as one word."""
    if _REALS.fullmatch(line):
        return line
    line = _COMMENT.sub("", line)
    if "(" in line:
        # Other brackets stay and are refused, since a spreadsheet's (0.5) is negative.
        line = _BRACKETED.sub(r"\1", _PAIR.sub(r"\1+\2j", line))
    if "i" in line or "j" in line:
        line = _SPACED.sub(r"\1\2\3", line)
    return line.translate(_LIST_MARKS)


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _named_columns(roles: Sequence[str | None]) -> list[int]:
    """The columns that a header gives to the amplitudes, if it does."""
    if roles.count("real") == roles.count("imaginary") == 1:
        return [roles.index("real"), roles.index("imaginary")]
    alone = roles.count("amplitude") == 1 and not {"real", "imaginary"}.intersection(roles)
    # Beside a phase it is a modulus, and beside an unnamed column it may be half of a number.
    return [roles.index("amplitude")] if alone and not {"phase", None}.intersection(roles) else []


def _first_of_numbers(rows: Sequence[_Row]) -> int:
    """The first row that holds only numbers, or that does so in the columns named above it."""
    named: list[int] = []
    for k, (_, cells) in enumerate(rows):
        wanted = [cells[c] for c in named] if named and max(named) < len(cells) else cells
        if any(wanted) and all(not c or _NUMBER.fullmatch(c) or _KET.fullmatch(c) for c in wanted):
            # Bitstrings may be left out, so no count would tell of a spoilt row taken for a title.
            while k and _are_bitstrings([rows[k - 1].cells[0], rows[k].cells[0]]):
                k -= 1
            return k
        named = _named_columns([_role(cell) for cell in cells])
    raise ValueError("no line holds only numbers, so this is not a table of amplitudes")


def _table(text: str) -> tuple[list[str], list[_Row], str | None]:
    """The cells of the line above the numbers, the rows of numbers, and their separator."""
    raw = text.lower().split("\n")
    lines = [_respelt(line) for line in raw]
    separator = _separator(lines)
    rows = [_Row(k, _split(line, separator)) for k, line in enumerate(lines, start=1)]
    rows = [row for row in rows if row.cells]
    del rows[: _first_of_numbers(rows)]
    if len(rows) > 1 and not rows[0].cells[0] and rows[1].cells[0]:
        del rows[0]  # pandas heads its index with nothing, and unnamed columns with numbers
    above = next((s for s in reversed(raw[: rows[0].line - 1]) if s.strip(" \t,;")), "")
    header = _split(above.lstrip("#%/!"), separator)
    margin = next(k for k in itertools.count() if any(row.cells[k] for row in rows))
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
    if not all(_NUMBER.fullmatch(s := ",".join(row.cells)) and "." not in s for row in rows):
        return rows
    tails = [row for row in rows if len(row.cells) == 2 and row.cells[1].strip("0")]
    named = roles in (["amplitude"], ["real"])
    if named or not tails or any(len(c) == 1 or re.match(r"0\d", c[1]) for _, c in rows):
        return [_Row(line, [",".join(cells)]) for line, cells in rows]
    raise ValueError(
        f"line {tails[0].line} is ambiguous: {','.join(tails[0].cells)!r} may be one number with "
        "a decimal comma, or two columns; put the header 'amplitude' or 're,im' above the numbers"
    )


def _numbers(rows: Sequence[_Row], column: int) -> Complex[np.ndarray, " rows"]:
    for line, cells in rows:
        if not _NUMBER.fullmatch(cell := cells[column]) or "n" in cell:
            raise ValueError(f"line {line} has {cell[:40]!r} where a finite number should be")
    text = " ".join(row.cells[column] for row in rows)
    for spelling, python in _SPELLINGS.items():
        text = text.replace(spelling, python)
    values = np.array(list(map(complex, text.split())))
    if not np.isfinite(values).all():
        line = rows[int(np.isfinite(values).argmin())].line
        raise ValueError(f"line {line} has a number too large for double precision")
    return values


def _check_decimal_marks(rows: Sequence[_Row], columns: Sequence[int]) -> None:
    comma, point = (
        next((line for line, cells in rows for k in columns if mark in cells[k]), None)
        for mark in ",."
    )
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


def _whole(cell: str) -> int | None:
    """The index in a cell, which NumPy writes as a float."""
    if not _INDEX.fullmatch(cell):
        return None
    value = float(cell.replace(",", "."))
    return int(value) if value < 2**53 and value.is_integer() else None


def _is_title(rows: Sequence[_Row], roles: Sequence[str | None]) -> bool:
    """Whether words such as "ground state" only seem to head a column of indices."""
    if "index" not in roles or not {"index", "amplitude", None}.issuperset(roles):
        return False
    cells = [row.cells[roles.index("index")] for row in rows]
    return any(_NUMBER.fullmatch(c) and _whole(c) is None and not c.isdigit() for c in cells)


def _index_column(rows: Sequence[_Row], roles: Sequence[str | None]) -> int | None:
    """The column that says which amplitude a row holds, if there is one."""
    column = roles.index("index") if "index" in roles else 0
    if len(roles) == 1 or roles[column] not in ("index", None):
        return None
    cells = [row.cells[column] for row in rows]
    if _are_bitstrings(cells):
        return column
    numbers = list(itertools.takewhile(lambda number: number is not None, map(_whole, cells)))
    if len(numbers) < len(rows):
        if roles[column] is None:
            return None
        raise ValueError(
            f"line {rows[len(numbers)].line} has {cells[len(numbers)][:40]!r} in a column that "
            "must hold only indices, or only bitstrings of one length"
        )
    if len(roles) > 2 or roles[column] == "index":
        return column
    if len(set(numbers)) < len(numbers):
        return None
    if len(rows) > 2 and any(numbers == list(range(k, k + len(rows))) for k in (0, 1)):
        return column
    raise ValueError(
        "the first column is ambiguous: its whole numbers may be indices or real parts; put the "
        "header 'index,amplitude' or 're,im' above the numbers"
    )


def _amplitudes(
    rows: Sequence[_Row], roles: Sequence[str | None], index: int | None
) -> Complex[np.ndarray, " rows"]:
    columns = _named_columns(roles)
    if not columns and {"phase", "other"}.intersection(roles):
        raise ValueError(
            "the header names probabilities, counts, moduli or phases, but a state needs "
            "amplitudes: one column of them, or real and imaginary parts"
        )
    columns = columns or [column for column in range(len(roles)) if column != index]
    if len(columns) > 2:
        raise ValueError(
            f"line {rows[0].line} has {len(roles)} columns, which is ambiguous; keep one column "
            "of amplitudes, or name two columns 're' and 'im' in a header"
        )
    _check_decimal_marks(rows, columns)
    first, *rest = (_numbers(rows, column) for column in columns)
    if not rest:
        return first
    if first.imag.any() or rest[0].imag.any():
        raise ValueError("two columns must be real and imaginary parts, but these are complex")
    return first + 1j * rest[0]


def _placed(
    values: Complex[np.ndarray, " rows"], rows: Sequence[_Row], index: int, dims: arrays.Dims
) -> Complex[np.ndarray, " size"]:
    """The vector that has each value where the column `index` says."""
    cells = [row.cells[index] for row in rows]
    if _are_bitstrings(cells):
        digits = [[int(digit) for digit in cell.strip("|>⟩")] for cell in cells]
        sizes = (dims or 2,) * len(digits[0]) if isinstance(dims, int | None) else as_dims(dims, 1)
        size = math.prod(sizes)
        check_fits(f"the dense form of {len(sizes)} sites", 32 * size)
        for row, own in zip(rows, digits, strict=True):
            if len(own) != len(sizes) or any(d >= s for d, s in zip(own, sizes, strict=True)):
                raise ValueError(
                    f"line {row.line}: {row.cells[index]} does not fit dims={dims or 2}"
                )
        places = np.ravel_multi_index(tuple(np.array(digits).T), sizes)
    else:
        size, places = len(rows), np.array([_whole(cell) for cell in cells])
        if places.min() > 1 or places.max() - places.min() >= size:
            raise ValueError(
                f"the indices run from {places.min()} to {places.max()}, but "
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
    if len(roles) > width and all(roles) and roles[0] == "index" and separator:
        raise ValueError(
            f"the header has {len(roles)} columns, but line {rows[0].line} has {width}"
        )
    if len(roles) != width or _is_title(rows, roles):
        roles = [None] * width
    index = _index_column(rows, roles)
    vector = _amplitudes(rows, roles, index)
    if index is not None:
        vector = _placed(vector, rows, index, dims)
    if not vector.imag.any():
        vector = vector.real
    _warn_of_probabilities(vector)
    try:
        return arrays.as_dense(vector, dims)
    except ValueError as error:
        raise ValueError(f"in lines {rows[0].line} to {rows[-1].line}, {error}") from None
