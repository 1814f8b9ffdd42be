"""Lists in brackets, as Python, Julia, MATLAB and Mathematica print them.

The brackets say where a row ends. The line breaks do not, since long lists are wrapped.
"""

import bisect
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jopes.io.columns import spelling
from jopes.states.base import warn

# The label before an amplitude, as in "00: 0.6" or in a dictionary.
KEY = r"""["']?(\|?\d+[>⟩]?)["']?\s*(?::|->|=>|=)"""

_TYPE = r"(?:\w+\.)?(?:array|tensor)\(|(?:complex|float|int)\w*(?:\{\w+\})?"
_FIRST_ITEM = r"""[\[{][\s\[{("'|]*[-+]?(?:\.?\d|i\b|sqrt)"""
_OPENING = re.compile(rf"^ *(?:(\w+) *= *)?(?:{_TYPE})?(?={_FIRST_ITEM})", re.MULTILINE)
_ENDING = re.compile(r"(?<=[\]}])(?:,\s*dtype=[\w.]+)?\)?[\s;]*\Z")
_INNERMOST = re.compile(r"[\[{]([^\[\]{}]*)[\]}]")
# Lists with such names may stand in the title.
_NOT_AMPLITUDES = ("dims", "shape", "size", "sites")
# Beyond so many lines that only begin with a bracket, the file is a table.
_MAX_TRIES = 10


class Line(NamedTuple):
    number: int
    text: str


def numbered(lines: Sequence[str]) -> list[Line]:
    return [Line(number, text) for number, text in enumerate(lines, start=1)]


# Where a row starts in the text of the list, and the row.
_Piece = tuple[int, str]


def _pieces(pattern: str, text: str) -> Iterator[_Piece]:
    for match in re.finditer(pattern, text):
        if content := match[0].strip():
            yield match.end() - len(match[0].lstrip()), content


def _items(text: str, mark: str | None) -> list[str]:
    """The numbers of a row. Between commas, Mathematica's `2 I` is one number."""
    return [re.sub(r"(?<=\d) i$", "i", cell) for cell in spelling.split(text.strip(" ,"), mark)]


def _are_labels(cells: Sequence[str]) -> bool:
    numbers = spelling.whole_numbers(cells)
    counts_up = any(numbers == list(range(first, first + len(cells))) for first in (0, 1))
    return counts_up or spelling.are_bitstrings(cells)


def _flat(inside: str) -> list[_Piece]:
    """The rows of a list without inner brackets: its items, or its lines if it is a table."""
    lines = list(_pieces(r".+", inside))
    texts = [text for _, text in lines]
    if ";" in inside and (len(lines) == 1 or any(text.endswith(";") for text in texts)):
        return list(_pieces(r"[^;\n]+", inside))  # MATLAB's and Julia's end of a row
    mark = spelling.separator(texts)
    rows = [_items(text, mark) for text in texts]
    items = [(start, item) for (start, _), row in zip(lines, rows, strict=True) for item in row]
    wraps_at_commas = re.search(r",\s*\n|\n\s*,", inside.strip())
    if len(lines) == 1 or wraps_at_commas:
        return items if mark == "," else lines
    if all(len(row) > 1 for row in rows) and _are_labels([row[0] for row in rows]):
        return lines
    if all(len(row) == 2 for row in rows) and not re.search(r"[ij]m?\b", inside):
        warn(
            "the list is ambiguous: each line is read as a real and an imaginary part; if all the "
            "numbers are real amplitudes, end each line with a comma, or else with a semicolon"
        )
        return lines
    return items if mark is None else lines  # NumPy prints no commas


def _rows(body: str) -> list[_Piece] | None:
    """The rows of `body`, if it is one list, a list of lists, or a list on each line."""
    # The nesting alone, with @ for each innermost list: [[1, 2], [3, 4]] is [@@].
    outline = re.sub(r"[\s,;]", "", _INNERMOST.sub("@", body)).replace("{", "[").replace("}", "]")
    if outline.count("[") > outline.count("]"):
        raise ValueError("the list is cut off: a bracket is never closed")
    is_one = outline == "@" or (outline[0] == "[" and outline[-1] == "]")
    if is_one and re.match(rf"[\[{{]\s*{KEY}", body):
        entries = _pieces(rf"(?s){KEY}.*?(?=,\s*{KEY}|.\Z)", body)
        return [(start, " ".join(text.split())) for start, text in entries]
    if outline == "@":
        return _flat(" " + body[1:-1])  # a space for the bracket keeps the places
    groups = [(group.start(), group[1].replace("\n", " ")) for group in _INNERMOST.finditer(body)]
    if re.fullmatch(r"@+", outline):
        return groups
    if re.fullmatch(r"\[@+\]", outline):
        mark = spelling.separator([text for _, text in groups])
        return [(start, "\t".join(_items(text, mark))) for start, text in groups]
    if is_one:
        raise ValueError(
            "the list is nested too deeply or unevenly; give a list of amplitudes or of pairs "
            "(real, imaginary), or save the array as .npy"
        )
    return None


def unfolded(lines: Sequence[str]) -> tuple[list[Line], list[Line]] | None:
    """If the text ends in a list: the lines above it, and a line for each of its rows."""
    text = "\n".join(lines)
    if "[" not in text and "{" not in text:
        return None
    earlier = None
    for opening in itertools.islice(_OPENING.finditer(text), _MAX_TRIES):
        if opening[1] in _NOT_AMPLITUDES:
            continue
        body = _ENDING.sub("", text[opening.end() :])
        if (rows := _rows(body)) is not None:
            break
        earlier = opening[1] or earlier
    else:
        return None
    first = text.count("\n", 0, opening.end()) + 1
    if earlier:
        raise ValueError(
            f"there are two lists, {earlier!r} and the one in line {first}; keep only that of the "
            "amplitudes"
        )
    breaks = [match.start() for match in re.finditer("\n", body)]
    inside = [Line(first + bisect.bisect_left(breaks, start), row) for start, row in rows]
    return numbered(lines[: first - 1]), inside
