"""Writing files so that nothing is lost: whole or not at all, and streams where they stand."""

import contextlib
import io
import itertools
import os
import shutil
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

PathLike = str | os.PathLike[str]

STDOUT = "-"
_MAX_LINKS = 40

# The temporary files being written, for an exit that runs no `finally`.
_unfinished: set[Path] = set()


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got {type(path).__name__}")
    return Path(path).expanduser()


def descriptor(path: PathLike) -> int | None:
    """The open file of this process that `path` stands for, such as 1 for /dev/stdout."""
    if path == STDOUT:
        return 1
    listings = {os.path.realpath(folder) for folder in ("/dev/fd", "/proc/self/fd")}
    link = as_path(path)
    # One link at a time, since the last one leads on to the file that the shell has opened.
    for _ in range(_MAX_LINKS):
        if link.name.isdecimal() and os.path.realpath(link.parent) in listings:
            return int(link.name)
        if not link.is_symlink():
            break
        link = link.parent / link.readlink()
    return None


def is_stream(path: PathLike) -> bool:
    """A pipe, a device or a file that is already open, any of which a rename would destroy."""
    given = as_path(path)
    is_special = given.exists() and not (given.is_file() or given.is_dir())
    return is_special or descriptor(path) is not None


def has_content(path: PathLike) -> bool:
    """Whether writing to `path` would replace something."""
    given = as_path(path)
    return not is_stream(path) and given.is_file() and given.stat().st_size > 0


def check_writable(path: PathLike) -> None:
    """Fail now, rather than after a long run, if `path` cannot be written."""
    given = as_path(path)
    if path != STDOUT and (number := descriptor(path)) is not None:
        try:
            os.write(number, b"")
        except OSError:
            raise OSError(f"cannot write {given}: it is not open for writing") from None
    if is_stream(path):
        return
    if given.is_dir():
        raise IsADirectoryError(f"cannot write {given}: it is a folder")
    target = Path(os.path.realpath(given))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {given}: there is no folder {given.parent}")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {given}: it is read-only")
    try:
        with _temporary(target, like=target):
            pass
    except OSError as error:
        raise type(error)(f"cannot write {given}: {error.strerror}") from None


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once all of it is on the disk.

    A stream is written directly instead.
    """
    check_writable(path)
    target = Path(os.path.realpath(as_path(path)))
    with _stream(path) if is_stream(path) else _whole_file(target, like=target) as file:
        yield file


def keep_copy(path: PathLike) -> Path:
    """Give a file that is about to be replaced a second, unused name, and return that."""
    given = as_path(path)
    source = given.resolve() if given.is_symlink() else given
    for number in itertools.count(1):
        copy = source.with_name(f"{source.stem}.earlier-{number}{source.suffix}")
        if not os.path.lexists(copy):
            break
        if not copy.is_symlink() and copy.samefile(source):
            return copy  # from a run that ended before it wrote anything
    try:
        os.link(source, copy)
    except FileExistsError:  # another process was quicker
        return keep_copy(path)
    except OSError:  # not every file system has hard links
        with open(source, "rb") as original, _whole_file(copy, like=source) as file:
            shutil.copyfileobj(original, file)
    return copy


def remove_unfinished() -> None:
    for spare in list(_unfinished):
        with contextlib.suppress(OSError):
            spare.unlink()


class _ForwardOnly(io.FileIO):
    """Keeps writers of zip files from going back, which a file opened with `>>` cannot do."""

    def seekable(self) -> bool:
        return False


@contextlib.contextmanager
def _stream(path: PathLike) -> Iterator[IO[bytes]]:
    if path == STDOUT and sys.stdout is not sys.__stdout__:  # as in a notebook, which takes text
        collected = io.BytesIO()
        yield collected
        sys.stdout.write(collected.getvalue().decode())
        return
    if (number := descriptor(path)) is None:
        with open(as_path(path), "wb") as device:
            yield device
        return
    for printed in filter(None, (sys.stdout, sys.stderr)):
        printed.flush()  # what was printed earlier comes first
    # Opening the name anew would empty the file, or lose the position in it.
    with io.BufferedWriter(_ForwardOnly(number, "w", closefd=False)) as file:
        yield file


@contextlib.contextmanager
def _whole_file(target: Path, like: Path) -> Iterator[IO[bytes]]:
    """A file that appears as `target` when it is complete, with the permissions of `like`."""
    with _temporary(target, like) as (spare, file):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()  # Windows cannot rename an open file
        if like.exists():
            _copy_permissions(like, spare)
        os.replace(spare, target)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def _temporary(target: Path, like: Path) -> Iterator[tuple[Path, IO[bytes]]]:
    """A new hidden file beside `target`. If `like` exists, only the owner can read it."""
    spare = target.with_name(f".{target.name[:40]}.{os.urandom(4).hex()}.tmp")
    mode = like.stat().st_mode & 0o600 if like.exists() else 0o666
    _unfinished.add(spare)
    try:
        with open(spare, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield spare, file
    finally:
        spare.unlink(missing_ok=True)
        _unfinished.discard(spare)


def _copy_permissions(source: Path, copy: Path) -> None:
    wanted = source.stat()
    mode = stat.S_IMODE(wanted.st_mode)
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):  # only a member may choose the group
            os.chown(copy, -1, wanted.st_gid)
    if copy.stat().st_gid != wanted.st_gid:
        # The rights were meant for another group. This one gets no more than everybody has.
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    copy.chmod(mode)
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):  # only root may choose the owner
            os.chown(copy, wanted.st_uid, -1)
