"""MATLAB's .mat files: up to version 7 through SciPy, and version 7.3, which is HDF5.

Variables are named as in MATLAB: `run.psi` in a struct, `A{1}` in a cell array, and `mps(1).A` in
a struct array.
"""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jopes._checks import check_fits
from jopes.io import hdf5
from jopes.io.variables import Values, Variable, are_outcomes

# The arrays within something, by what follows its name.
Contents = dict[str, Variable]

_NUMERIC = re.compile(r"double|single|logical|u?int\d+")
# Classes that hold no amplitudes.
_NOTES = ("string", "datetime", "duration", "calendarDuration", "categorical", "function_handle")
_HAS_OBJECT = (
    "a variable seems to be an object, such as a string, a table or a tensor of a toolbox; save "
    "only the state's arrays, or save with -v7.3"
)
_BYTES_PER_ENTRY = 16


def _array(read: Callable[[], Values], may_be_state: bool) -> Contents:
    return {"": Variable(read, may_be_state, trimmed=True)}


def _object(kind: str) -> Contents:
    """It may hold the state, so it must not be passed over for another variable."""

    def refuse() -> Values:
        raise ValueError(
            f"an object of the class {kind} can be read only by MATLAB; save its tensors in a "
            "cell array, or its amplitudes as a vector"
        )

    return {"": Variable(refuse, kind not in _NOTES, is_plain=False)}


def _merged(parts: Iterable[tuple[str, str, Contents]]) -> Contents:
    """The contents of several parts, each behind the part's name and its place."""
    return {
        name + rest: variable._replace(place=place + variable.place)
        for name, place, contents in parts
        for rest, variable in contents.items()
    }


def _named(parts: Iterable[tuple[str, Contents]], prefix: str = "") -> Contents:
    return _merged((prefix + name, prefix + name, contents) for name, contents in parts)


def _indexed(brackets: str, items: Values, inside: Callable[[Any], Contents]) -> Contents:
    """The contents of a cell array or a struct array, whose first subscript runs fastest."""
    opening, closing = tuple(brackets)
    shape = items.shape if items.size > max(items.shape, default=1) else (items.size,)
    parts = []
    for number, item in enumerate(items.ravel("F")):
        place = ",".join(str(k + 1) for k in np.unravel_index(number, shape, "F"))
        parts.append((f"{opening}{number + 1}{closing}", opening + place + closing, inside(item)))
    contents = _merged(parts)
    if opening == "{":
        return contents
    return {name: variable._replace(is_plain=False) for name, variable in contents.items()}


def _filled(matrix: Any) -> Values:
    check_fits("the sparse matrix, filled in", _BYTES_PER_ENTRY * math.prod(matrix.shape))
    return matrix.toarray()


def _in_record(record: Any) -> Contents:
    return _named(((key, _in_value(record[key])) for key in record.dtype.names), ".")


def _in_value(value: Any) -> Contents:
    """The arrays in what SciPy has read."""
    if hasattr(value, "toarray"):
        return _array(functools.partial(_filled, value), may_be_state=True)
    if not isinstance(value, np.ndarray) or type(value).__name__ == "MatlabFunction":
        return {}
    if type(value).__name__ == "MatlabOpaque":
        return _object(hdf5.text(value.flat[0][-2]))  # the class comes before the data
    if value.dtype.names:
        is_single = value.size == 1
        return _in_record(value.flat[0]) if is_single else _indexed("()", value, _in_record)
    if value.dtype == object:
        return _indexed("{}", value, _in_value)
    return _array(lambda: value, are_outcomes(value) if value.dtype.kind == "U" else value.size > 1)


@contextlib.contextmanager
def read(path: Path) -> Iterator[dict[str, Variable]]:
    import scipy.io  # slow to import, and seldom needed

    with open(path, "rb") as file:
        with _explained():
            try:
                listing = scipy.io.whosmat(file)
            except TypeError:  # it finds no shape
                raise ValueError(_HAS_OBJECT) from None
        entries = sum(math.prod(shape) for _, shape, kind in listing if kind != "sparse")
        check_fits("its arrays", _BYTES_PER_ENTRY * entries)
        with _explained():
            values = scipy.io.loadmat(file)
    names = [name for name in values if not name.startswith("__")]  # SciPy adds a few of its own
    yield _named((name, _in_value(values[name])) for name in names)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # SciPy's errors share no base class
        raise ValueError(f"SciPy cannot read the .mat file ({error})") from None


def _numbers(dataset: Any) -> Values:
    """The array, with its axes back in MATLAB's order."""
    array = hdf5.values(dataset).T
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _sparse(group: Any) -> Values:
    import scipy.sparse

    starts = hdf5.values(group["jc"])
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    parts = _numbers(group["data"]), hdf5.values(group["ir"]), starts
    matrix = scipy.sparse.csc_array(parts, shape)
    matrix.check_format()
    return _filled(matrix)


def _rows_of_text(dataset: Any) -> Values:
    return np.array(["".join(map(chr, row.ravel())) for row in _numbers(dataset)])


def _in_struct(group: Any) -> Contents:
    """In a struct array, each field has no class, and lists a link for each item."""
    fields: list[tuple[str, str, Contents]] = []
    for key, field in group.items():
        if "MATLAB_class" in field.attrs or getattr(field, "dtype", None) != np.dtype(object):
            fields.append((f".{key}", f".{key}", _in_node(field)))
        else:
            inside = functools.partial(_in_field, group.file, key)
            fields.append(("", "", _indexed("()", _numbers(field), inside)))
    return _merged(fields)


def _in_field(file: Any, key: str, link: Any) -> Contents:
    return _named([(key, _in_node(file[link]))], ".")


def _in_node(node: Any) -> Contents:
    """The arrays in a group or a dataset of version 7.3."""
    kind = hdf5.text(node.attrs.get("MATLAB_class", ""))
    if "MATLAB_empty" in node.attrs or kind in _NOTES:
        return {}
    if "MATLAB_sparse" in node.attrs:
        return _array(functools.partial(_sparse, node), "data" in node)
    if hasattr(node, "keys"):  # a struct, or an object of an old-style class
        return _in_struct(node)
    if kind == "cell":
        return _indexed("{}", _numbers(node), lambda link: _in_node(node.file[link]))
    if kind == "char":
        read = functools.partial(_rows_of_text, node)
        return _array(read, node.shape[-1] > 1 and are_outcomes(read()))
    if not kind or _NUMERIC.fullmatch(kind):  # h5write adds datasets without a class
        return _array(functools.partial(_numbers, node), node.size > 1)
    return _object(kind)


@contextlib.contextmanager
def read_hdf5(path: Path) -> Iterator[dict[str, Variable]]:
    with hdf5.open_file(path) as file:
        # MATLAB keeps the items of cells and the data of objects in groups such as "#refs#".
        yield _named((name, _in_node(file[name])) for name in file if not name.startswith("#"))
