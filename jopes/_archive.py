"""The container under every saved file: a versioned .npz that is written whole or not at all."""

import contextlib
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from jopes._checks import check_fits

PathLike = str | os.PathLike[str]

VERSION = 1
HEADER = "header.json"
_MAX_HEADER_BYTES = 2**26


class Archive(NamedTuple):
    kind: str
    meta: dict[str, Any]
    arrays: dict[str, Shaped[np.ndarray, "..."]]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got {type(path).__name__}")
    return Path(path).expanduser()


def _is_stream(path: Path) -> bool:
    """A pipe or a device, which a rename would destroy."""
    return path.exists() and not path.is_file()


def _spare_name(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")


def check_writable(path: PathLike) -> None:
    """Fail now, rather than after a long run, if `path` cannot be written."""
    given = as_path(path)
    if given.is_dir():
        raise IsADirectoryError(f"cannot write {given}: it is a folder")
    if _is_stream(given):
        return
    target = given.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {given}: there is no folder {given.parent}")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {given}: it is read-only")
    spare = _spare_name(target)
    try:
        spare.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {given}: {error.strerror}") from None
    spare.unlink()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once all of it is on the disk."""
    check_writable(path)
    if _is_stream(as_path(path)):
        with open(as_path(path), "wb") as file:
            yield file
        return
    target = as_path(path).resolve()
    spare = _spare_name(target)
    try:
        with open(spare, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, spare)
        os.replace(spare, target)
    finally:
        spare.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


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


def read_array(file: IO[bytes], size: int, name: str) -> Shaped[np.ndarray, "..."]:
    """The .npy array in the `size` bytes of `file`, whose header is checked before it is used."""
    formats = np.lib.format
    try:
        old = formats.read_magic(file) == (1, 0)
        shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
            file
        )
    except Exception as error:  # the header is Python source, so it can fail in many ways
        raise ValueError(f"{name} has a damaged or cut-off .npy header ({error})") from None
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
    array = formats.read_array(file, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    if HEADER not in archive.namelist():
        raise ValueError(
            f"this archive has no {HEADER}, so jopes.save did not write it; build the state from "
            "its arrays, for example with jopes.MPS(tensors), and save that"
        )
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


def read(path: PathLike) -> Archive:
    with open(as_path(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = _read_header(archive)
                members = {name: archive.getinfo(f"{name}.npy") for name in header["arrays"]}
                check_fits("its arrays", sum(info.file_size for info in members.values()))
                arrays = {}
                for name, info in members.items():
                    with archive.open(info) as member:
                        arrays[name] = read_array(member, info.file_size, f"array {name!r}")
        # RuntimeError is zipfile's word for a flag or a compression method that it does not know.
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError) as error:
            raise ValueError(f"the archive is cut off or damaged ({error})") from None
    return Archive(header["kind"], header["meta"], arrays)
