"""The archives that `numpy.savez` writes."""

import contextlib
import functools
import math
import pickletools
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from jopes._archive import HEADER, read_array_header, read_member
from jopes._checks import check_fits
from jopes.io.variables import Variable, are_outcomes

_NUMBER_BYTES = 8


def is_foreign(path: Path) -> bool:
    """Whether the archive opens, and `jopes.save` did not write it."""
    try:
        with zipfile.ZipFile(path) as archive:
            return HEADER not in archive.namelist()
    except (zipfile.BadZipFile, OSError, RuntimeError):
        return False  # jopes' own reader reports the damage


def _pickles_an_array(file: IO[bytes]) -> bool:
    """Tells a dict of tensors from one of parameters. This lists the pickle, and runs nothing."""
    arguments = (argument for _, argument, _ in pickletools.genops(file))
    try:
        return any(isinstance(data, bytes) and len(data) > _NUMBER_BYTES for data in arguments)
    except ValueError:
        return True


def _variable(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
    read = functools.partial(read_member, archive, member)
    with archive.open(member) as file:
        try:
            shape, dtype = read_array_header(file, member.filename)
        except ValueError:  # reading the array will say what is wrong with its header
            return Variable(read, may_be_state=True)
        size = math.prod(shape)
        if dtype.kind == "O" and size == 1:
            return Variable(read, _pickles_an_array(file), is_plain=False)
    if dtype.kind in "SU":
        return Variable(read, size > 1 and are_outcomes(read()))
    if dtype.kind == "V":  # a single record may hold many numbers
        holds_arrays = any(dtype[key].shape for key in dtype.names or ())
        return Variable(read, size > 1 or holds_arrays, is_plain=False)
    # A tensor of a chain counts even if it has one entry. Objects count so as to be refused.
    return Variable(read, dtype.kind in "biufcO" and (size > 1 or len(shape) > 2))


@contextlib.contextmanager
def read(path: Path) -> Iterator[dict[str, Variable]]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if others := [m.filename for m in members if not m.filename.endswith(".npy")]:
                raise ValueError(
                    f"neither jopes.save nor numpy.savez wrote this archive, which holds "
                    f"{others[0]!r}; unpack it, or load it with the library that wrote it"
                )
            check_fits("its arrays", sum(member.file_size for member in members))
            yield {m.filename.removesuffix(".npy"): _variable(archive, m) for m in members}
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
        raise ValueError(f"the archive is cut off or damaged ({error})") from None
    except RuntimeError as error:  # a password, or a compression that zipfile does not know
        raise ValueError(f"the archive cannot be unpacked ({error})") from None
