"""The values of options, from text. What no state could make sense of is refused here."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable

_MAX_SITES = 10**6
_SIZE = re.compile(r"(?P<number>.*?) *(?:(?P<prefix>[KMGT])(?P<unit>i?B?)|B)", re.IGNORECASE)


def _expected(what: str, text: str) -> ArgumentTypeError:
    return ArgumentTypeError(f"expected {what}, got {text!r}")


def _number(text: str) -> float:
    """NaN, which is in no range, for what is no number."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def whole(least: int) -> Callable[[str], int]:
    """A reader of whole numbers from `least` on. It takes 1e6 too, since people write that."""

    def convert(text: str) -> int:
        value = int(text) if text.isdecimal() else _number(text)
        if not (least <= value < 2**63 and value == int(value)):
            raise _expected(f"a whole number from {least} to 2^63 - 1", text)
        return int(value)

    return convert


def size(text: str) -> int:
    """Bytes. As in the GNU tools, 1G and 1GiB are 1024^3, and 1GB is 1000^3."""
    number, factor = text, 1
    if match := _SIZE.fullmatch(text.strip()):
        number = match["number"]
        if match["prefix"]:
            base = 1000 if match["unit"].upper() == "B" else 1024
            factor = base ** (1 + "KMGT".index(match["prefix"].upper()))
    value = factor * (int(number) if number.isdecimal() else _number(number))
    if not 1 <= value < 2**63 or (factor == 1 and value != int(value)):
        raise _expected("a size such as 1000000, 500M or 1.5G", text)
    return int(value)


def fraction(text: str) -> float:
    if not 0 <= (value := _number(text)) < 1:
        raise _expected("a number that is at least 0 and below 1", text)
    return value


def positive(text: str) -> float:
    if not 0 < (value := _number(text)) < math.inf:
        raise _expected("a positive, finite number", text)
    return value


def seconds(text: str) -> float:
    if not (value := _number(text)) >= 0:
        raise _expected("a number of seconds that is at least 0", text)
    return value


def file_name(text: str) -> str:
    if not text:  # as from a shell variable that is not set
        raise _expected("a file name", text)
    return text


def dims(text: str) -> int | list[int]:
    sizes = [whole(1)(word) for word in text.split(",")]
    return sizes[0] if len(sizes) == 1 else sizes


def legs(text: str) -> str:
    if "".join(sorted(text)) not in ("lpr", "alpr", "blpr"):
        raise _expected("the letters l, p and r in some order, and a or b for a mixed state", text)
    return text


def basis(text: str) -> str:
    if not text:
        raise _expected("the letters X, Y and Z", text)
    for site, letter in enumerate(text):
        if letter.upper() not in ("X", "Y", "Z"):
            raise _expected(f"X, Y or Z for site {site}", letter)
    return text


def sites(text: str) -> list[int]:
    chosen: list[int] = []
    for word in text.split(","):
        if not (match := re.fullmatch(r" *([0-9]+)(?:-([0-9]+))? *", word)):
            raise _expected("sites such as 0,2,5-7", text)
        first, last = int(match[1]), int(match[2] or match[1])
        if max(first, last) > _MAX_SITES:
            raise _expected(f"sites up to {_MAX_SITES}", text)
        step = 1 if first <= last else -1
        chosen += range(first, last + step, step)
    if len(set(chosen)) < len(chosen):
        raise _expected("each site only once", text)
    return chosen


def given(text: str) -> dict[int, int]:
    pairs = [re.fullmatch(r" *([0-9]+)[=:]([0-9]+) *", word) for word in text.split(",")]
    conditions = {int(pair[1]): int(pair[2]) for pair in pairs if pair}
    if len(conditions) != len(pairs):
        raise _expected("one value for each of some sites, such as 0=1,3=0", text)
    return conditions
