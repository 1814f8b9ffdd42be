"""The container under every saved file: a versioned .npz that is written whole or not at all."""

import contextlib
import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from jopes._checks import check_fits
from jopes._writing import PathLike, as_path, replacing

VERSION = 1
HEADER = "header.json"
_MAX_HEADER_BYTES = 2**26


class Archive(NamedTuple):
    kind: str
    meta: dict[str, Any]
    arrays: dict[str, Shaped[np.ndarray, "..."]]


def write(
    path: PathLike, kind: str, meta: dict[str, Any], arrays: Mapping[str, Shaped[np.ndarray, "..."]]
) -> None:
    header = {"format": "jopes", "version": VERSION, "kind": kind, "meta": meta}
    text = json.dumps({**header, "arrays": list(arrays)}, default=lambda value: value.tolist())
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_array_header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type of a .npy file."""
    formats = np.lib.format
    try:
        old = formats.read_magic(file) == (1, 0)
        read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        shape, _, dtype = read_header(file)
    except Exception as error:  # the header is Python source, so it can fail in many ways
        raise ValueError(f"{name} has a damaged or cut-off .npy header ({error})") from None
    return shape, dtype


def _read_array(file: IO[bytes], size: int, name: str) -> Shaped[np.ndarray, "..."]:
    """The .npy array in the `size` bytes of `file`, whose header is checked before it is used."""
    shape, dtype = read_array_header(file, name)
    if dtype.hasobject:
        raise ValueError(
            f"{name} holds pickled objects, which can run code and are never opened; if you trust "
            "the file, load it yourself and write it with jopes.save(path, jopes.as_state(obj))"
        )
    if min(shape, default=0) < 0:
        raise ValueError(f"{name} is damaged: it has the shape {shape}")
    needed, held = math.prod(shape) * dtype.itemsize, size - file.tell()
    if needed != held:
        fault = "cut off" if needed > held else "followed by other data"
        raise ValueError(f"{name} is {fault}: shape {shape} takes {needed} bytes, but has {held}")
    check_fits(name, needed)
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def read_npy(path: PathLike, name: str) -> Shaped[np.ndarray, "..."]:
    """The array in a .npy file. `name` is for the messages."""
    path = as_path(path)
    with open(path, "rb") as file:
        return _read_array(file, path.stat().st_size, name)


def read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Shaped[np.ndarray, "..."]:
    with archive.open(member) as file:
        return _read_array(file, member.file_size, f"array {member.filename[:-4]!r}")


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    header = None
    if archive.getinfo(HEADER).file_size <= _MAX_HEADER_BYTES:
        with contextlib.suppress(ValueError, RecursionError):
            header = json.loads(archive.read(HEADER))
    if not isinstance(header, dict) or header.get("format") != "jopes":
        raise ValueError(f"{HEADER} is not the header of a jopes file")
    version = header.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"the file has format version {version}, but this jopes reads versions up to "
            f"{VERSION}; upgrade jopes"
        )
    for key, expected in (("version", int), ("kind", str), ("meta", dict), ("arrays", list)):
        if not isinstance(header.get(key), expected):
            raise ValueError(f"{HEADER} is damaged: it has no valid {key!r}")
    return header


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[zipfile.ZipFile]:
    with open(as_path(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                yield archive
        # RuntimeError is zipfile's word for a flag or a compression method that it does not know.
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError) as error:
            raise ValueError(f"the archive is cut off or damaged ({error})") from None


def read(path: PathLike, only: Sequence[str] | None = None) -> Archive:
    """The archive at `path`, with all of its arrays or `only` some."""
    with _opened(path) as archive:
        header = _read_header(archive)
        names = header["arrays"] if only is None else only
        members = {name: archive.getinfo(f"{name}.npy") for name in names}
        check_fits("its arrays", sum(info.file_size for info in members.values()))
        arrays = {name: read_member(archive, info) for name, info in members.items()}
    return Archive(header["kind"], header["meta"], arrays)


def kind_of(path: PathLike) -> str | None:
    """What the file holds, or None if it is no archive that this jopes can read."""
    try:
        return read(path, only=()).kind
    except ValueError:
        return None
