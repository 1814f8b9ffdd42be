"""What the readers of HDF5 files share: finding the state, and reading within the memory."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Inexact, Shaped

from jopes._checks import check_fits
from jopes.io.extras import require


def values(dataset: Any) -> Shaped[np.ndarray, "..."]:
    check_fits(f"the dataset {dataset.name}", dataset.size * dataset.dtype.itemsize)
    return np.asarray(dataset[()])


def text(item: Any) -> str:
    """The string in an attribute or a dataset."""
    value = values(item).item() if hasattr(item, "attrs") else item
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def from_blocks(
    shape: Sequence[int],
    places: Sequence[Sequence[tuple[int, int]]],
    blocks: Sequence[Inexact[np.ndarray, "..."]],
) -> Inexact[np.ndarray, "..."]:
    """A tensor that is zero outside `blocks`, each placed by a start and a stop on every axis."""
    tensor = np.zeros(shape, np.result_type(np.float32, *{block.dtype for block in blocks}))
    for place, block in zip(places, blocks, strict=True):
        target = tensor[tuple(slice(*span) for span in place)]
        if target.shape != block.shape:
            raise ValueError(f"a block has shape {block.shape}, but its place has {target.shape}")
        target[...] = block
    return tensor


def is_purifier(tags: str) -> bool:
    """Whether an ITensor index with these tags is one that PastaQ's LPDO traces out."""
    return "Purifier" in tags.split(",")


def _has_purifier(operator: Any) -> bool:
    """PastaQ saves an LPDO as ITensor's MPO, not always inside the group that is marked LPDO."""
    names = [f"{name}/inds" for name in operator if name.startswith("MPO[")]
    indices = (index for name in names for index in operator.get(name, {}).values())
    tagged = (index for index in indices if hasattr(index, "keys") and "tags/tags" in index)
    return any(is_purifier(text(index["tags/tags"])) for index in tagged)


def _kind(group: Any) -> str | None:
    """Whose state a group holds, if any. That of a density operator ends in " MPO"."""
    name = text(group.attrs.get("class", group.attrs.get("type", "")))
    if "class" in group.attrs:  # TeNPy's attribute; ITensor's is "type"
        if name == "MPO":
            return "tenpy MPO"
        return "tenpy" if "canonical_form" in group or name == "UniformMPS" else None
    if name == "MPO":
        return "itensor" if _has_purifier(group) else "itensor MPO"
    return "itensor" if name == "MPS" else None


def _networks(h5py: Any, top: Any) -> dict[str, str]:
    """The kind of each network below `top`, by its shortest path."""
    found, seen, queue = {}, {top}, [top]
    for group in queue:
        if kind := _kind(group):
            found[group.name] = kind
        elif text(group.attrs.get("module", "")).startswith("tenpy.linalg"):
            continue  # thousands of small groups, and never a state
        else:
            for name in group:
                # Other links may dangle, or lead into another file.
                if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                    continue
                if isinstance(child := group[name], h5py.Group) and child not in seen:
                    seen.add(child)
                    queue.append(child)
    return found


def _why_not_opened(error: OSError) -> str:
    if isinstance(error, BlockingIOError) or re.search("unable to lock|already open", str(error)):
        return "is in use; close it in the program that writes it, or read a copy"
    return "is cut off" if "truncated" in str(error) else "cannot be opened"


@contextlib.contextmanager
def open_file(path: Path) -> Iterator[Any]:
    """The file. What goes wrong in reading it becomes a `ValueError` that tells the cause."""
    h5py = require("h5py", "reading HDF5")
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise ValueError(f"the HDF5 file {_why_not_opened(error)} ({error})") from None
    try:
        with file:
            yield file
    except (OSError, RuntimeError) as error:
        raise ValueError(f"h5py cannot read a part of the HDF5 file ({error})") from None
    except (LookupError, AttributeError, TypeError) as error:
        raise ValueError(
            f"the HDF5 file opens, but jopes does not know its layout ({error}); load it with the "
            "library that wrote it, and pass the state or its tensors"
        ) from None


@contextlib.contextmanager
def open_state(path: Path, name: str | None) -> Iterator[tuple[str, Any]]:
    """The kind of the file's one state, or the one under `name`, and its group."""
    h5py = require("h5py", "reading HDF5")
    with open_file(path) as file:
        if name is not None and not isinstance(file.get(name), h5py.Group):
            raise ValueError(f"there is no group {name!r}; the top ones are {list(file)}")
        found = _networks(h5py, file[name or "/"])
        # Beside another state, an MPO is most likely its Hamiltonian.
        states = [key for key, kind in found.items() if not kind.endswith(" MPO")] or list(found)
        if len(states) > 1:
            raise ValueError(
                f"there are {len(states)} states ({', '.join(states[:8])}); choose one with "
                "group= or --group"
            )
        if not states:
            raise ValueError("there is no MPS or MPO of ITensor or TeNPy in it")
        yield found[states[0]], file[states[0]]
