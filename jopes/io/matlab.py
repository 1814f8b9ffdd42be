"""MATLAB's .mat files: up to version 7 through SciPy, and version 7.3, which is HDF5.

The field of a struct is named `run.psi`, and the item of a cell array `A{1}`, as in MATLAB.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jopes._checks import check_fits
from jopes.io import hdf5
from jopes.io.variables import Values, Variable

_NUMERIC = ("double", "single", "int", "uint", "logical")
_BYTES_PER_ENTRY = 16


def _variable(read: Callable[[], Values], may_be_state: bool) -> Variable:
    return Variable(read, may_be_state, trimmed=True)


def _items(name: str, cells: Sequence[dict[str, Variable]]) -> dict[str, Variable]:
    """The variables of a cell array, from those of its items, each found under the name ""."""
    return {
        f"{name}{{{number}}}{inner}": variable
        for number, cell in enumerate(cells, start=1)
        for inner, variable in cell.items()
    }


def _filled(matrix: Any) -> Values:
    check_fits("the sparse matrix, filled in", _BYTES_PER_ENTRY * math.prod(matrix.shape))
    return matrix.toarray()


def _in_value(name: str, value: Any) -> dict[str, Variable]:
    """The arrays in what SciPy has read."""
    if hasattr(value, "toarray"):
        return {name: _variable(functools.partial(_filled, value), True)}
    if type(value) is not np.ndarray:  # a function handle or an object of a class
        return {}
    if value.dtype.names and value.size == 1:
        fields = [_in_value(f"{name}.{key}", value[key].item()) for key in value.dtype.names]
        return {key: variable for field in fields for key, variable in field.items()}
    if value.dtype == object:
        return _items(name, [_in_value("", item) for item in value.ravel("F")])
    return {name: _variable(lambda: value, value.dtype.kind in "biufc" and value.size > 1)}


@contextlib.contextmanager
def read(path: Path) -> Iterator[dict[str, Variable]]:
    import scipy.io  # slow to import, and seldom needed

    with open(path, "rb") as file:
        with _explained():
            listing = scipy.io.whosmat(file)
        entries = sum(math.prod(shape) for _, shape, kind in listing if kind != "sparse")
        check_fits("its arrays", _BYTES_PER_ENTRY * entries)
        with _explained():
            values = scipy.io.loadmat(file)
    found: dict[str, Variable] = {}
    for name, value in values.items():
        if not name.startswith("__"):
            found |= _in_value(name, value)
    yield found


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


def _in_node(name: str, node: Any) -> dict[str, Variable]:
    """The arrays in a group or a dataset of version 7.3."""
    kind = hdf5.text(node.attrs.get("MATLAB_class", ""))
    if "MATLAB_empty" in node.attrs:
        return {}
    if "MATLAB_sparse" in node.attrs:
        return {name: _variable(functools.partial(_sparse, node), "data" in node)}
    if kind == "struct":
        fields = [_in_node(f"{name}.{key}", field) for key, field in node.items()]
        return {key: variable for field in fields for key, variable in field.items()}
    if kind == "cell":
        return _items(name, [_in_node("", node.file[link]) for link in hdf5.values(node).ravel()])
    if kind.startswith(_NUMERIC):
        return {name: _variable(functools.partial(_numbers, node), node.size > 1)}
    return {}


@contextlib.contextmanager
def read_hdf5(path: Path) -> Iterator[dict[str, Variable]]:
    with hdf5.open_file(path) as file:
        found: dict[str, Variable] = {}
        for name, node in file.items():
            found |= _in_node(name, node)
        yield found
