"""Amplitudes in text, as people, spreadsheets and other programs write them.

`rows` finds the cells, with the help of `spelling` and `lists`, and `table` names them by the
`header`. `labels` says which outcome each row is, `amplitudes` which columns hold its value, and
`unused` makes sure that no other column matters.
"""

from jopes.io import arrays
from jopes.io.columns import amplitudes, labels, table, unused
from jopes.states.dense import Dense


def read(text: str, dims: arrays.Dims) -> Dense:
    found = table.parse(text, dims)
    amplitudes.refuse_shots(found)
    row_labels = labels.find(found, dims)
    columns = amplitudes.choose(found, row_labels)
    values = amplitudes.values(found, columns)
    vector = row_labels.place(values)
    unused.check(found, row_labels, columns)
    try:
        state = arrays.as_dense(vector, dims)
    except ValueError as error:
        raise ValueError(f"in lines {found.lines[0]} to {found.lines[-1]}, {error}") from None
    amplitudes.warn_of_lookalikes(found, row_labels, columns, values)
    return state
