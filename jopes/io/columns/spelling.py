"""How numbers, bitstrings and separators are written. All text here is in lower case."""

import ast
import cmath
import contextlib
import csv
import itertools
import operator
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex

_UNSIGNED = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:(?:[edf]|\*\^)[-+]?\d+)?"
_PLAIN = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?"
_IMAGINARY = rf"(?:{_UNSIGNED}\*?)?(?:im|i|j)"
_NUMBER = re.compile(
    rf"[-+]?(?:{_UNSIGNED}(?:(?:[-+]|\+-){_IMAGINARY})?|{_IMAGINARY}|nan|inf|infinity)", re.ASCII
)
_WHOLE = re.compile(r"\d+(?:[.,]\d*)?(?:e\+?\d+)?", re.ASCII)
_KET = re.compile(r"\|\d+[>⟩]", re.ASCII)
_TO_PYTHON = {",": ".", "d": "e", "f": "e", "*^": "e", "+-": "-", "*": "", "im": "j", "i": "j"}

# Most lines hold nothing else, and need no respelling.
_REALS = re.compile(r"[-+0-9.e,; \t]*")
# A spreadsheet's #N/A or #VALUE! is no comment.
_COMMENT = re.compile(r"(?:^\s*(?:%|//|!|```)|#(?!n/a|[a-z/0]+[!?])).*")
# np.float64(0.5), and Mathematica's 0.5`20 and Sqrt[2].
_NUMPY_SCALAR = re.compile(r"np\.(?:float|complex|int)\d+\(([^()]*)\)")
_PRECISION_MARK = re.compile(r"(?<=[\d.])`[\d.]*")
_ROOT = re.compile(r"sqrt\[([^\[\]]*)\]")
# (1,2) and (1+2j).
_PAIR = re.compile(rf"\( *({_PLAIN}) *, *\+?({_PLAIN}) *\)")
_BRACKETED = re.compile(r"\(([^()]*[ij]m?) *\)(?![*/])")
# 0.5 I and 1 + 2im.
_SPACED_UNIT = re.compile(r"(\.\d*(?:(?:e|\*\^)[-+]?\d+)?) (?=(?:im|i|j)\b)")
_SPACED_SUM = re.compile(rf"(?<=[\d.]) *([-+]) *({_UNSIGNED})? ?(\*?(?:im|i|j))\b")
# In "00 -0.8j" the digits are a bitstring, and no real part.
_LEADING_BITSTRING = re.compile(r"\s*(?:0\d+|[01]{2,}) +(?=[-+]\S)")

# What a fraction or a root may be made of.
_EXACT = re.compile(r"(?:[-+*/().\di]|sqrt){3,100}", re.ASCII)
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def respelt(line: str) -> str:
    """The line without its comment, and with each number as one word."""
    if _REALS.fullmatch(line):
        return line
    line = _PRECISION_MARK.sub("", _COMMENT.sub("", line))
    if "(" in line:
        # Other brackets stay and are refused, since a spreadsheet's (0.5) is negative.
        line = _BRACKETED.sub(r"\1", _PAIR.sub(r"\1+\2j", _NUMPY_SCALAR.sub(r"\1", line)))
    if "/" in line or "sqrt" in line:
        line = re.sub(r" ([-+*/]) ", r"\1", _ROOT.sub(r"sqrt(\1)", line))
    if "i" in line or "j" in line:
        start = label.end() if (label := _LEADING_BITSTRING.match(line)) else 0
        line = line[:start] + _SPACED_SUM.sub(r"\1\2\3", _SPACED_UNIT.sub(r"\1", line[start:]))
    return line


def separator(lines: Sequence[str]) -> str | None:
    """What parts the cells of the last lines with numbers; None for spaces."""
    # Lines that begin with a number, or failing those any that may hold one.
    numeric: list[str] = []
    for pattern in (r"^[\s\"',;|]*[-+]?\.?\d", r"[\di]"):
        found = (line.strip() for line in reversed(lines) if re.search(pattern, line))
        if numeric := list(itertools.islice(found, 200)):
            break
    wordless = [line for line in numeric if not re.search("[a-z]{3}", line.replace("sqrt", ""))]
    sample = "\n".join(wordless or numeric)
    for mark in ";\t":
        if mark in sample:
            return mark
    # In "0,5 0,25" the commas are decimal.
    spaced = re.search(r"[\dij>⟩] +[-+|]?\d", sample) and not re.search(r", |\.", sample)
    return "," if "," in sample and not spaced else None


def split(line: str, mark: str | None) -> list[str]:
    """The cells of a line, without quotes, and without empty ones at its end."""
    if mark is None:
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    else:
        cells = line.split(mark)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _evaluate(node: ast.expr) -> complex:
    match node:
        case ast.Constant(value=int() | float() as number):
            return complex(number)
        case ast.Name(id="i"):
            return 1j
        case ast.UnaryOp(op=sign, operand=operand):
            return _OPERATORS[type(sign)](_evaluate(operand))
        case ast.BinOp(left=left, op=operation, right=right):
            return _OPERATORS[type(operation)](_evaluate(left), _evaluate(right))
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument]):
            return cmath.sqrt(_evaluate(argument) + 0)  # -0j would pick the other root
    raise ValueError("not arithmetic")


def _exact(cell: str) -> complex | None:
    """The value of a fraction or a root, such as (1+i)/sqrt(2)."""
    is_date = re.fullmatch(r"\d+/\d+/\d+", cell)
    if ("/" in cell or "sqrt" in cell) and _EXACT.fullmatch(cell) and not is_date:
        with contextlib.suppress(SyntaxError, ValueError, KeyError, ZeroDivisionError):
            return _evaluate(ast.parse(cell, mode="eval").body)
    return None


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) or _exact(cell) is not None


def is_ket(cell: str) -> bool:
    return bool(_KET.fullmatch(cell))


def numbers(cells: Sequence[str], lines: Sequence[int]) -> Complex[np.ndarray, " rows"]:
    """The values of cells, which must be finite numbers. `lines` is for the messages."""
    plain = list(cells)
    for row, cell in enumerate(cells):
        if _NUMBER.fullmatch(cell) and "n" not in cell:  # as nan and inf have
            continue
        if (value := _exact(cell)) is None:
            raise ValueError(f"line {lines[row]} has {cell[:40]!r} where a finite number should be")
        plain[row] = f"{value.real!r}{value.imag:+}j"
    text = " ".join(plain)
    for spelling, python in _TO_PYTHON.items():
        text = text.replace(spelling, python)
    values = np.array(list(map(complex, text.split())))
    if not np.isfinite(values).all():
        line = lines[int(np.isfinite(values).argmin())]
        raise ValueError(f"line {line} has a number too large for double precision")
    return values


def whole_numbers(cells: Sequence[str]) -> list[int] | None:
    """The indices in the cells, which NumPy writes as floats, if all of them hold one."""
    values = []
    for cell in cells:
        if not _WHOLE.fullmatch(cell):
            return None
        value = float(cell.replace(",", "."))
        if value >= 2**53 or not value.is_integer():
            return None
        values.append(int(value))
    return values


def are_digit_strings(cells: Sequence[str]) -> bool:
    """Whether the cells are all the same number of digits, and more than one."""
    width = len(cells[0])
    return width > 1 and all(len(c) == width and c.isascii() and c.isdigit() for c in cells)


def are_surely_bitstrings(cells: Sequence[str]) -> bool:
    """Whether the cells are kets, or digits with a leading zero that no number would have."""
    return all(map(is_ket, cells)) or (are_digit_strings(cells) and min(cells)[0] == "0")


def are_bitstrings(cells: Sequence[str]) -> bool:
    """As `are_surely_bitstrings`, but cells such as 10 and 11, which may be numbers, count too."""
    if are_surely_bitstrings(cells):
        return True
    return are_digit_strings(cells) and not "".join(cells).strip("01")
