"""Columns that are neither amplitudes nor labels. None may go in silence if it could be a label."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jopes.io.columns import spelling
from jopes.io.columns.header import Role
from jopes.io.columns.labels import Labels, is_full_range
from jopes.io.columns.table import Table
from jopes.states.base import warn

# Whole and half numbers, as indices and spins are.
_DISCRETE = re.compile(r"[-+]?\d+([.,]5?0*|/2)?")
# A site has few states, so a label such as "udud" has few different letters.
_MAX_LETTERS = 4


def _is_discrete(cells: Sequence[str]) -> bool:
    return all(_DISCRETE.fullmatch(cell) or not spelling.is_number(cell) for cell in cells)


def _contradicts(cells: Sequence[str]) -> bool:
    """Whether the cells, in the order of the vector, are labels that ask for another vector."""
    if (numbers := spelling.whole_numbers(cells)) and is_full_range(numbers):
        return numbers != sorted(numbers)
    words = [re.sub(r"[|>⟩ ]", "", cell) for cell in cells]
    letters = list(dict.fromkeys("".join(words)))
    are_outcomes = len(set(map(len, words))) == 1 and len(letters) <= _MAX_LETTERS
    if not are_outcomes or any(letter.isdigit() for letter in letters):
        return False
    # Words such as "uu" and "ud" agree only if they are all the outcomes, in C order.
    every = map("".join, itertools.product(letters, repeat=len(words[0])))
    return list(itertools.islice(every, len(words) + 1)) != words


def check(table: Table, labels: Labels, amplitudes: Sequence[int]) -> None:
    """Refuse a spare column that would give another state, and warn of any that could be labels."""
    if labels.by_site:
        return
    order = np.argsort(labels.places).tolist()
    spare = {
        column: [table.columns[column][row] for row in order]
        for column in table.having(Role.UNKNOWN, Role.INDEX, Role.OUTCOME)
        if column not in (*labels.columns, *amplitudes) and _is_discrete(table.columns[column])
    }
    advice = "write labels as bitstrings or name their column 'index'; name any other column 'note'"
    for column, cells in list(spare.items()):
        if len(set(cells)) == len(cells) and _contradicts(cells):
            raise ValueError(
                f"{table.describe(column)} is ambiguous: it may be a mere note, or labels that "
                f"would give another state than the order of the rows does; {advice}"
            )
        if len(set(cells)) == 1 or is_full_range(spelling.whole_numbers(cells)):
            del spare[column]  # it says nothing new
    if spare and len(set(zip(*spare.values(), strict=True))) == len(order):
        warn(
            f"{' and '.join(map(table.describe, spare))} could label the rows, but cannot be read "
            f"as labels and {'is' if len(spare) == 1 else 'are'} left out; {advice}"
        )
