"""What a saved exploration may replace: only an earlier stage of the same run."""

import numpy as np

from jopes import _archive
from jopes._writing import PathLike, as_path, check_writable, has_content, keep_copy
from jopes.results.exploration import Exploration, History
from jopes.states.base import warn


def prepare(path: PathLike, resume: Exploration | None) -> None:
    """Make sure that checkpoints can be written to `path`, and that they destroy nothing.

    An exploration there is kept under another name, unless `resume` goes on from it. Any other
    file is refused.
    """
    check_writable(path)
    check_replaceable(path)
    if has_content(path) and (resume is None or not continues(resume, path)):
        kept = keep_copy(path)
        warn(f"{as_path(path)} holds an exploration that this run does not resume; kept as {kept}")


def write(path: PathLike, result: Exploration) -> None:
    _archive.write(path, "exploration", *result._to_archive())


def check_replaceable(path: PathLike) -> None:
    """Refuse a file that holds anything but an exploration."""
    if has_content(path) and (kind := _archive.kind_of(path)) != "exploration":
        content = "is no readable exploration" if kind is None else "holds a saved state"
        raise FileExistsError(
            f"will not overwrite {as_path(path)}, which {content}; delete it or use another name"
        )


def continues(run: Exploration, path: PathLike) -> bool:
    """Whether `run` has been through all the rounds saved in `path`, and so knows all it holds.

    The history has the seconds of each round, in which no two runs agree.
    """
    names = [f"history_{field}" for field in History._fields]
    try:
        saved = _archive.read(path, only=names).arrays
    except ValueError:
        return False
    return all(
        np.array_equal(saved[name], column[: saved[name].size])
        for name, column in zip(names, run.history, strict=True)
    )
