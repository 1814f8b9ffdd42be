"""What the names in a header say about their columns."""

import enum
import re
from collections.abc import Sequence
from typing import NamedTuple

from jopes.io.columns import spelling


class Role(enum.Enum):
    UNKNOWN = enum.auto()
    # The amplitude, whole or in parts.
    AMPLITUDE = enum.auto()
    REAL = enum.auto()
    IMAGINARY = enum.auto()
    # Which outcome a row is.
    INDEX = enum.auto()
    OUTCOME = enum.auto()
    SITE = enum.auto()
    ROW_NUMBER = enum.auto()
    # What cannot stand in for the amplitude.
    PROBABILITY = enum.auto()
    COUNT = enum.auto()
    MODULUS = enum.auto()
    PHASE = enum.auto()
    NOTE = enum.auto()


class Header(NamedTuple):
    names: list[str]
    # Whether only spaces part the names, so that they may be the words of a title.
    spaced: bool = False


_OF_OUTCOME = r"(?:_\w+| ?\(.*\))?"
_OF_STATE = r"(?:.*(?:psi|ψ|amp|abs|mod|norm|\|).*|[acφ])"
# Whole names. They go first, since |psi|^2 holds the word psi.
_SYMBOLS = {
    Role.ROW_NUMBER: r"|unnamed: 0",
    Role.PROBABILITY: rf"pr?{_OF_OUTCOME}|%|abs2.*|{_OF_STATE}(?:\^ ?2|\*\* ?2|²|[ _]sq(?:uared)?)",
    Role.MODULUS: r"\|[^|]+\||(?:abs|mod|norm) ?[(\[_].*",
    Role.PHASE: rf"[φϕθ]{_OF_OUTCOME}|(?:arg|angle|phase) ?[(\[].*",
    Role.SITE: r"(?:[qsn]|qubit|qudit|site|spin|bit)[ _\[]?\d+\]?",
    Role.NOTE: r"err|std(ev)?",
}
# Any word of a short name, as in "Re(psi)" or "real part".
_WORDS = {
    Role.REAL: r"re(al)?(teil)?",
    Role.IMAGINARY: r"im(ag(in[aä]r(y|teil))?)?",
    Role.AMPLITUDE: r"amp(litudes?)?|psi|ψ|values?|coefficients?",
    Role.INDEX: r"index|idx|basis|state",
    Role.OUTCOME: r"outcome|bitstring",
    Role.PHASE: r"phase|arg|angle|phi|theta",
    Role.PROBABILITY: r"prob(ability|abilities|s)?",
    Role.COUNT: r"counts?",
    Role.MODULUS: r"abs|mag(nitude)?|modulus",
}
# Whole names that are just as likely to be a word of a title.
_EVERYDAY = {
    Role.OUTCOME: r"bits?|bit[ _]?strings?|outcomes|kets?|labels?|config(uration)?s?",
    Role.PROBABILITY: r"(rel\w*[ ._]+)?freq(s|uency|uencies)?|percent(age)?|populations?|pmf",
    Role.COUNT: r"(n_?|num_)?(shots?|samples?)|measurements?|hits|occurrences",
    Role.MODULUS: r"mod|norm",
    Role.NOTE: r"notes?|comments?|remarks?|description|rank|error|uncertainty",
}
# Between a header and its numbers there may be a rule, or the bracket that opens a list.
_RULE = re.compile(r"[-=+_|:,;\s\[{]*")


def _first_match(patterns: dict[Role, str], words: Sequence[str]) -> Role | None:
    for role, pattern in patterns.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return role
    return None


def _role(name: str, everyday: bool) -> Role:
    words = re.findall(r"[^\W\d_]+", name)
    if len(words) > 3:  # a title
        return Role.UNKNOWN
    by_word = _first_match(_WORDS, words)
    if by_word in (Role.REAL, Role.IMAGINARY):
        return by_word
    role = _first_match(_SYMBOLS, [name]) or by_word
    if role is None and everyday:
        role = _first_match(_EVERYDAY, [name])
    return role or Role.UNKNOWN


def roles(names: Sequence[str], spaced: bool = False) -> list[Role]:
    """The role of each name. Everyday words have none where `spaced` names may be a title."""
    found = [_role(name, everyday=True) for name in names]
    if spaced and Role.UNKNOWN in found and Role.IMAGINARY not in found:
        return [_role(name, everyday=False) for name in names]
    return found


def amplitude_columns(roles: Sequence[Role]) -> list[int]:
    """The column that is named for the amplitudes, or the two for their parts, or none."""
    real, imaginary = roles.count(Role.REAL), roles.count(Role.IMAGINARY)
    if real == imaginary == 1:
        return [roles.index(Role.REAL), roles.index(Role.IMAGINARY)]
    # Beside a phase, "amplitude" means the modulus.
    if roles.count(Role.AMPLITUDE) == 1 and not real + imaginary and Role.PHASE not in roles:
        return [roles.index(Role.AMPLITUDE)]
    return []


def _is_sure(names: Sequence[str]) -> bool:
    return len(names) > 1 and Role.UNKNOWN not in roles(names)


def _of_line(line: str, mark: str | None, width: int) -> Header:
    """A line read as the header of `width` columns that `mark` separates."""
    # The marks of a comment go, unless "%" is the name of the first column.
    text = line if line.lstrip().startswith("%,") else line.lstrip("#%/!")
    text = re.sub(r"(?<=real|imag|nary) part\b", "", text)
    names = spelling.split(text, mark)
    if mark and len(names) == width - 1 and text.endswith(mark) and _is_sure(names):
        names.append("")  # row numbers, in the last column
    if len(names) != width or mark is None:
        # A header that is typed by hand may have another separator than the numbers.
        for other in (",", ";", "\t", ":", None):
            retried = spelling.split(text, other)
            is_no_title = other or Role.IMAGINARY in roles(retried)
            if len(retried) == width and _is_sure(retried) and is_no_title:
                return Header(retried)
    if "=" in text and Role.IMAGINARY not in roles(names):  # parameters, as in "p = 3"
        return Header([])
    return Header(names, spaced=mark is None)


def find(above: Sequence[str], mark: str | None, width: int) -> Header:
    """The header among the last lines `above` the numbers. It has no names if there is none."""
    lines = [line for line in reversed(above) if not _RULE.fullmatch(line)]
    if not lines:
        return Header([])
    candidates = [_of_line(line, mark, width) for line in lines[:3]]
    nearest = candidates[0]
    if set(roles(nearest.names, nearest.spaced)) <= {Role.UNKNOWN, Role.ROW_NUMBER}:
        # The nearest line may be a comment, or give the units.
        sure = (each for each in candidates if len(each.names) == width and _is_sure(each.names))
        return next(sure, nearest)
    return nearest
