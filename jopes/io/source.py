"""Files, pipes and standard input: each as a file on the disk, with its format and its text."""

import codecs
import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from jopes._checks import check_fits
from jopes._writing import PathLike, as_path

QPY_MAGIC = b"QISKIT"
_HDF5 = b"\x89HDF\r\n\x1a\n"
# HDF5 lets a writer put a block of its own before the signature.
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
_HEAD_BYTES = _HDF5_OFFSETS[-1] + len(_HDF5)
_CHUNK_BYTES = 2**20
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_PICKLE = re.compile(rb"\x80[\x02-\x05]")
# gzip, xz, bzip2 and Zstandard.
_COMPRESSED = (b"\x1f\x8b", b"\xfd7zXZ", b"BZh", b"\x28\xb5\x2f\xfd")
# How the header of MATLAB's versions 5 to 7 ends, in either byte order.
_MAT_VERSION = (b"\0\1IM", b"\1\0MI")
_BINARY_SUFFIXES = {
    ".npz": "a zip archive",
    ".npy": "a NumPy array",
    ".h5": "HDF5",
    ".hdf5": "HDF5",
    ".qpy": "QPY",
}
# Parsing makes a Python object of every line and cell.
_MEMORY_PER_TEXT_BYTE = 50

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\u00a0": " ", "\u202f": " "}
# East Asian keyboards type wide forms of the ASCII characters, at a fixed distance from them.
_WIDE, _WIDE_OFFSET = re.compile("[\uff01-\uff5e]"), 0xFEE0


class Source(NamedTuple):
    path: Path
    # "archive", "npy", "qpy", "hdf5", "mat", "mat-hdf5" or "text".
    format: str
    suffix: str
    # Where the includes of OpenQASM are looked up.
    folder: Path

    def text(self) -> str:
        _check_size("text", self.path.stat().st_size)
        return decode(self.path.read_bytes())


def _check_size(format: str, size: int) -> None:
    if format == "text":
        check_fits("reading so much text", _MEMORY_PER_TEXT_BYTE * size)
    else:
        check_fits("reading so much data", size)


def _format(head: bytes, suffix: str) -> str:
    """Told by the first bytes, since a name can be anything."""
    if not head:
        raise ValueError("the file is empty")
    if head.startswith(_ZIP):
        if suffix in (".xlsx", ".ods"):
            raise ValueError("this is a spreadsheet; save its amplitudes as CSV")
        return "archive"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    # A title may begin with the same word, but no text goes on with a version byte.
    if head.startswith(QPY_MAGIC) and b"\0" in head[:32]:
        return "qpy"
    if any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        return "mat-hdf5" if head.startswith(b"MATLAB") else "hdf5"
    # Version 4 of MATLAB's format has no signature, and its text files have the same suffix.
    if head[124:128] in _MAT_VERSION or (suffix == ".mat" and b"\0\0\0" in head[:20]):
        return "mat"
    if _PICKLE.match(head) or suffix.startswith((".pkl", ".pickle")):
        raise ValueError(
            "this is a pickle, which can run code and is never opened; if you trust it, load it "
            'with the library that wrote it, then call jopes.save("state.npz", jopes.as_state(obj))'
        )
    if head.startswith(_COMPRESSED):
        raise ValueError("the file is compressed; unpack it first")
    if suffix in _BINARY_SUFFIXES:
        raise ValueError(f"despite its name the file is not {_BINARY_SUFFIXES[suffix]}")
    return "text"


@contextlib.contextmanager
def _copied(stream: IO[bytes], suffix: str) -> Iterator[Source]:
    """A temporary copy of a stream, since the readers of binary formats jump about in a file."""
    chunk = stream.read(_HEAD_BYTES)
    format = _format(chunk, suffix)
    with tempfile.TemporaryDirectory(prefix="jopes-") as folder:
        path = Path(folder, "stream")
        with open(path, "wb") as copy:
            while chunk:
                copy.write(chunk)
                _check_size(format, copy.tell())  # a stream may never end
                chunk = stream.read(_CHUNK_BYTES)
        yield Source(path, format, suffix, Path.cwd())


@contextlib.contextmanager
def opened(name: PathLike) -> Iterator[Source]:
    """What `name` holds; `-` is standard input. A `ValueError` in the block gains the name."""
    path = as_path(name)
    suffix = path.suffix.lower()
    is_stdin = os.fspath(name) == "-"
    if not is_stdin and path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    try:
        with contextlib.ExitStack() as stack:
            if is_stdin and sys.stdin is None:
                raise ValueError("it is closed")
            file = sys.stdin.buffer if is_stdin else stack.enter_context(open(path, "rb"))
            # Even with a file behind it, /dev/stdin cannot be opened twice on every system.
            if is_stdin or not path.is_file() or path.parent in (Path("/dev"), Path("/dev/fd")):
                yield stack.enter_context(_copied(file, suffix))
            else:
                yield Source(path, _format(file.read(_HEAD_BYTES), suffix), suffix, path.parent)
    except ValueError as error:
        raise ValueError(f"{'standard input' if is_stdin else path}: {error}") from None


def _encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # In UTF-16 without a mark, every second byte of plain characters is zero.
    head = data[:400]
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) // 4 and 0 not in head[1 - start :: 2]:
            return name
    return None


def decode(data: bytes) -> str:
    """The text, with plain newlines, spaces, digits and minus signs."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"the {encoding} text is cut off or damaged: {error.reason}") from None
        # Code pages agree on digits, and differ only in titles and comments.
        text = data.decode("latin-1")
    text = text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError("this is a binary file in none of the formats that jopes reads")
    for odd, plain in _LOOKALIKES.items():
        text = text.replace(odd, plain)
    text = _WIDE.sub(lambda wide: chr(ord(wide[0]) - _WIDE_OFFSET), text)
    if not text.strip():
        raise ValueError("the file is empty")
    return text
