"""MATLAB's .mat files: up to version 7 through SciPy, and version 7.3, which is HDF5.

The field of a struct is named `run.psi`, and the item of a cell array `A{1}`, as in MATLAB.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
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


def _merged(parts: Iterable[dict[str, Variable]]) -> dict[str, Variable]:
    return {name: variable for part in parts for name, variable in part.items()}


def _filled(matrix: Any) -> Values:
    check_fits("the sparse matrix, filled in", _BYTES_PER_ENTRY * math.prod(matrix.shape))
    return matrix.toarray()


def _in_value(name: str, value: Any) -> dict[str, Variable]:
    """The arrays in what SciPy has read."""
    if hasattr(value, "toarray"):
        return {name: _variable(functools.partial(_filled, value), may_be_state=True)}
    if type(value) is not np.ndarray:  # a function handle or an object of a class
        return {}
    if value.dtype.names and value.size == 1:
        return _merged(_in_value(f"{name}.{key}", value[key].item()) for key in value.dtype.names)
    if value.dtype == object:
        items = enumerate(value.ravel("F"), start=1)
        return _merged(_in_value(f"{name}{{{number}}}", item) for number, item in items)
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
    names = [name for name in values if not name.startswith("__")]  # SciPy adds a few of its own
    yield _merged(_in_value(name, values[name]) for name in names)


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
        return _merged(_in_node(f"{name}.{key}", field) for key, field in node.items())
    if kind == "cell":
        links = enumerate(hdf5.values(node).ravel(), start=1)
        return _merged(_in_node(f"{name}{{{number}}}", node.file[link]) for number, link in links)
    if kind.startswith(_NUMERIC):
        return {name: _variable(functools.partial(_numbers, node), node.size > 1)}
    return {}


@contextlib.contextmanager
def read_hdf5(path: Path) -> Iterator[dict[str, Variable]]:
    with hdf5.open_file(path) as file:
        yield _merged(_in_node(name, node) for name, node in file.items())
