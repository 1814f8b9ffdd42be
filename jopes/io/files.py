"""`load` and `save`: which reader or writer a file needs."""

import re
from pathlib import Path
from typing import Any

from jopes._archive import PathLike, as_path, read_array
from jopes._checks import check_count, check_fits
from jopes.io import (
    arrays,
    circuits,
    columns,
    hdf5,
    itensor,
    native,
    qasm,
    qtealeaves,
    tenpy,
    text,
)
from jopes.io.convert import as_state
from jopes.io.network import limit_bond
from jopes.samplers.exploration import Exploration
from jopes.states.base import State

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = {
    ".npz": "a zip archive",
    ".npy": "a NumPy array",
    ".h5": "HDF5",
    ".hdf5": "HDF5",
}
# Parsing makes a Python object of every line and cell.
_MEMORY_PER_TEXT_BYTE = 50


def _format(head: bytes, suffix: str) -> str:
    """Told by the first bytes, since a name can be anything."""
    if not head:
        raise ValueError("the file is empty")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if suffix in (".xlsx", ".ods"):
            raise ValueError("this is a spreadsheet; save its amplitudes as CSV")
        return "archive"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(_HDF5) or head.startswith(_HDF5, 512):
        return "hdf5"
    if re.match(rb"\x80[\x02-\x05]", head) or suffix.startswith((".pkl", ".pickle")):
        raise ValueError(
            "this is a pickle, which can run code and is never opened; if you trust it, load it "
            'with the library that wrote it, then call jopes.save("state.npz", jopes.as_state(obj))'
        )
    if head.startswith((b"\x1f\x8b", b"\xfd7zXZ", b"BZh", b"\x28\xb5\x2f\xfd")):
        raise ValueError("the file is compressed; unpack it first")
    if suffix in _BINARY_SUFFIXES:
        raise ValueError(f"despite its name the file is not {_BINARY_SUFFIXES[suffix]}")
    return "text"


def _refuse(option: str, value: Any, formats: str) -> None:
    if value is not None:
        raise ValueError(f"{option} applies only to {formats}")


def _read(path: Path, dims: arrays.Dims, group: str | None, max_bond: int | None) -> Any:
    size, suffix = path.stat().st_size, path.suffix.lower()
    with open(path, "rb") as file:
        kind = _format(file.read(520), suffix)
        if kind != "hdf5":
            _refuse("group", group, "HDF5 files")
        file.seek(0)
        if kind == "npy":
            return arrays.convert(read_array(file, size, "the array"), dims)
        if kind == "text":
            check_fits("reading so much text", _MEMORY_PER_TEXT_BYTE * size)
            content = text.decode(file.read())
            kind = ".qasm" if qasm.detect(content) else qtealeaves.detect(content) or suffix
            if kind not in (".qasm", *qtealeaves.SUFFIXES):
                if re.match(r'\s*\{\s*"', content):
                    raise ValueError("this is JSON, which jopes writes for results but never reads")
                return columns.read(content, dims)
    _refuse("dims", dims, ".npy files and columns of amplitudes; this file has its own")
    if kind == "archive":
        return native.read(path)
    if kind == "hdf5":
        with hdf5.open_state(path, group) as (library, found):
            return tenpy.read(found) if library == "tenpy" else itensor.read(found)
    if kind == ".qasm":
        return circuits.simulate(qasm.parse(content, path.parent), max_bond)
    return qtealeaves.read(content, kind)


def load(
    path: PathLike,
    *,
    dims: arrays.Dims = None,
    group: str | None = None,
    max_bond: int | None = None,
) -> Any:
    """The state or exploration in a file. Nothing is ever unpickled.

    Reads what `save` wrote, ITensor's and TeNPy's HDF5, qtealeaves' text files, OpenQASM, `.npy`,
    and text columns of amplitudes.

    `dims` gives the site dimensions of amplitudes that are not of qubits. `group` picks one of
    several states in an HDF5 file. `max_bond` is as for `as_state`.
    """
    source = as_path(path)
    limit = None if max_bond is None else check_count("max_bond", max_bond)
    if source.is_dir():
        raise IsADirectoryError(f"{source} is a folder, not a file")
    if source.exists() and not source.is_file():
        raise ValueError(f"{source} is a pipe or a device; save its content to a file first")
    try:
        loaded = _read(source, dims, group, limit)
        if isinstance(loaded, State):
            return limit_bond(loaded, limit)
        _refuse("max_bond", limit, "states")
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    return loaded


def save(path: PathLike, obj: Any) -> None:
    """Write a state or an exploration for `load`, or any sampler's result as .csv or .json.

    The file appears under exactly this name, and only once all of it is written.
    """
    suffix = as_path(path).suffix.lower()
    is_result = hasattr(obj, "to_csv") and hasattr(obj, "log_probs")
    if suffix in (".csv", ".json"):
        if not is_result:
            raise TypeError(f"{suffix} is for a sampler's result; save a state as .npz")
        (obj.to_csv if suffix == ".csv" else obj.to_json)(path)
    elif isinstance(obj, Exploration):
        native.write(path, obj)
    elif is_result:
        raise TypeError(
            f"only states and explorations can be saved for load; give {type(obj).__name__} a "
            "name that ends in .csv or .json"
        )
    else:
        native.write(path, as_state(obj))
