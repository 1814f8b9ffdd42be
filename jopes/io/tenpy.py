"""TeNPy's chains, as objects and in its HDF5 files."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from jopes._checks import check_fits
from jopes.io import hdf5
from jopes.io.network import INFINITE, OPERATOR, class_names
from jopes.states.chain import LPTN, MPS

# The powers of the singular values to its left and right that a stored tensor includes.
Form = tuple[float, float] | None


class _Site(NamedTuple):
    perm: Int[np.ndarray, " dim"]
    states: Mapping[str, int]
    charged: bool
    # For a GroupedSite: its parts, each with the suffix of its states' names.
    parts: Sequence[tuple["_Site", str]]


def _stored_order(site: _Site) -> Int[np.ndarray, " dim"]:
    """Where each state of the basis without charges is stored; for a group, in C order."""
    if not site.parts:
        return np.argsort(site.perm)
    names = []
    for part, suffix in site.parts:
        by_index = {index: f"{name}_{suffix}" for name, index in part.states.items()}
        names.append([by_index.get(index, "") for index in _stored_order(part).tolist()])
    order = [site.states.get(" ".join(words), -1) for words in itertools.product(*names)]
    if min(order) >= 0:
        return np.array(order)
    if site.charged or any(part.charged for part, _ in site.parts):
        raise ValueError(
            "a grouped site has basis states without labels, so their order is unknown; "
            "call psi.group_split() first"
        )
    return np.argsort(site.perm)


def _leg_order(labels: Sequence[str]) -> list[int]:
    wanted = ["vL", "p", "q", "vR"] if "q" in labels else ["vL", "p", "vR"]
    if sorted(map(str, labels)) != sorted(wanted):
        raise ValueError(f"a tensor has the legs {list(labels)}, but needs {wanted}")
    return [labels.index(label) for label in wanted]


def _with_singular_values(
    tensors: list[Inexact[np.ndarray, "..."]],
    values: Sequence[Float[np.ndarray, " bond"] | None],
    forms: Sequence[tuple[float, float]],
) -> None:
    """Scale `tensors` so that each bond has its singular values exactly once."""
    for bond, singular in enumerate(values):
        power = 1 - (forms[bond - 1][1] if bond else 0)
        power -= forms[bond][0] if bond < len(forms) else 0
        if power == 0:
            continue
        site, axis = (bond, 0) if bond < len(tensors) else (bond - 1, -1)
        if singular is None or singular.shape != (tensors[site].shape[axis],):
            raise ValueError(
                f"bond {bond} lacks its singular values; call psi.canonical_form() first"
            )
        factor = np.where(singular > 0, singular, 1) ** power * (singular > 0)
        tensors[site] = (tensors[site].swapaxes(axis, -1) * factor).swapaxes(axis, -1)


def _assemble(
    stored: Sequence[Inexact[np.ndarray, "..."]],
    values: Sequence[Float[np.ndarray, " bond"] | None],
    forms: Sequence[Form],
    sites: Sequence[_Site],
    segment: bool,
) -> MPS | LPTN:
    tensors = [t[:, _stored_order(site)] for t, site in zip(stored, sites, strict=True)]
    known = [form for form in forms if form is not None]
    # With any form unknown, TeNPy takes the plain product of the stored tensors for the state.
    if len(known) == len(forms):
        _with_singular_values(tensors, values, known)
    elif segment:
        raise ValueError("the segment is not in canonical form; call psi.canonical_form() first")
    if not segment:
        return (MPS if tensors[0].ndim == 3 else LPTN)(tensors)
    # What lies beyond the two ends of a segment is traced out, as a purification leg is.
    tensors = [t.reshape(*t.shape[:2], -1, t.shape[-1]) for t in tensors]
    first = tensors[0].swapaxes(0, 1)
    tensors[0] = first.reshape(1, len(first), -1, first.shape[-1])
    tensors[-1] = tensors[-1].reshape(*tensors[-1].shape[:2], -1, 1)
    return LPTN(tensors)


def _site_of_object(site: Any) -> _Site:
    grouped = "GroupedSite" in class_names(site, "tenpy")
    parts = list(zip(map(_site_of_object, site.sites), site.labels, strict=True)) if grouped else []
    return _Site(site.perm, site.state_labels, site.leg.chinfo.qnumber > 0, parts)


def convert(psi: Any) -> MPS | LPTN:
    names = class_names(psi, "tenpy")
    if "MPO" in names:
        raise ValueError(OPERATOR)
    if names & {"UniformMPS", "MomentumMPS"} or ("MPS" in names and psi.bc == "infinite"):
        raise ValueError(INFINITE)
    if "MPS" not in names:
        raise TypeError(f"TeNPy's {type(psi).__name__} is not an MPS or a PurificationMPS")
    stored = [psi.get_B(site, None) for site in range(psi.L)]
    check_fits("the tensors without charges", 32 * sum(math.prod(t.shape) for t in stored))
    values = [*map(psi.get_SL, range(psi.L)), psi.get_SR(psi.L - 1)]
    return _assemble(
        [t.to_ndarray().transpose(_leg_order(t.get_leg_labels())) for t in stored],
        [v if isinstance(v, np.ndarray) else None for v in values],
        psi.form,
        [_site_of_object(site) for site in psi.sites],
        psi.bc == "segment",
    )


def _items(group: Any) -> list[Any]:
    """The members of a saved list or tuple."""
    return [group[str(index)] for index in range(int(group.attrs["len"]))]


def _site_in_file(group: Any) -> _Site:
    saved = group["state_labels"]
    if saved.attrs["type"] == "simple_dict":
        pairs = list(saved.items())
    else:
        pairs = list(
            zip(map(hdf5.text, _items(saved["keys"])), _items(saved["values"]), strict=True)
        )
    parts = []
    if "n_sites" in group:
        suffixes = map(hdf5.text, _items(group["labels"]))
        parts = list(zip(map(_site_in_file, _items(group["sites"])), suffixes, strict=True))
    states = {name: int(hdf5.values(index)) for name, index in pairs}
    charged = group["leg/chinfo"].attrs["num_charges"] > 0
    return _Site(hdf5.values(group["perm"]), states, charged, parts)


def _block_edges(leg: Any) -> list[int]:
    layout = hdf5.text(leg.attrs["format"])
    if layout == "blocks":
        return hdf5.values(leg["slices"]).tolist()
    if layout == "compact":
        return [0, *hdf5.values(leg["blockcharges"])[:, 1].tolist()]
    charges = hdf5.values(leg["charges"])
    changes = np.flatnonzero((charges[1:] != charges[:-1]).any(axis=1)) + 1
    return [0, *changes.tolist(), len(charges)]


def _tensor_in_file(group: Any) -> Inexact[np.ndarray, "..."]:
    edges = [_block_edges(leg) for leg in _items(group["legs"])]
    places = [
        [(own[k], own[k + 1]) for own, k in zip(edges, row, strict=True)]
        for row in hdf5.values(group["block_inds"]).tolist()
    ]
    blocks = [hdf5.values(block) for block in _items(group["blocks"])]
    tensor = hdf5.from_blocks(group.attrs["shape"].tolist(), places, blocks)
    return tensor.transpose(_leg_order([hdf5.text(label) for label in _items(group["labels"])]))


def read(group: Any) -> MPS | LPTN:
    """The state in an HDF5 group. Unlike TeNPy's loader, this imports nothing that a file names."""
    boundary = hdf5.text(group["boundary_condition"])
    if boundary == "infinite" or hdf5.text(group.attrs["class"]) == "UniformMPS":
        raise ValueError(INFINITE)
    tensors = _items(group["tensors"])
    entries = sum(math.prod(tensor.attrs["shape"].tolist()) for tensor in tensors)
    check_fits("the tensors without charges", 32 * entries)
    values = _items(group["singular_values"])
    forms = [
        (float(form["0"][()]), float(form["1"][()])) if "len" in form.attrs else None
        for form in _items(group["canonical_form"])
    ]
    if len(values) != len(tensors) + 1 or len(forms) != len(tensors):
        raise ValueError("the numbers of tensors, forms and singular values do not match")
    # The sites of a chain are mostly links to one group.
    sites = _items(group["sites"])
    distinct = {site: _site_in_file(site) for site in set(sites)}
    return _assemble(
        [_tensor_in_file(tensor) for tensor in tensors],
        [hdf5.values(v) if v.attrs["type"] == "array" else None for v in values],
        forms,
        [distinct[site] for site in sites],
        boundary == "segment",
    )
