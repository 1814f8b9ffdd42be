"""Other libraries' objects as jopes states."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jopes._arrays import class_names, is_foreign, to_host
from jopes.io import aer, arrays, circuits, qtealeaves, quimb, tenpy
from jopes.io.network import check_max_bond, limit_bond
from jopes.runtime.compiling import is_traced
from jopes.states.base import State
from jopes.states.chain import MPS


def _convert(obj: Any, max_bond: int | None) -> State:
    if isinstance(obj, State):
        return obj
    if isinstance(obj, np.ndarray | jax.Array) or is_foreign(obj):
        return arrays.convert(obj if is_traced(obj) else to_host(obj))
    if class_names(obj, "qiskit"):
        return circuits.convert(obj, max_bond)
    for package, module in (("quimb", quimb), ("tenpy", tenpy), ("qtealeaves", qtealeaves)):
        if class_names(obj, package):
            return module.convert(obj)
    if aer.is_saved(obj):
        return MPS(aer.tensors(obj))
    if isinstance(obj, Mapping) and aer.holds_state(obj):
        return aer.from_data(obj)
    if isinstance(obj, list) and obj and all(map(aer.is_saved, obj)):
        raise ValueError(f"this is a list of Aer's states for {len(obj)} shots; pass one of them")
    if arrays.is_list_of_numbers(obj):
        return arrays.convert(arrays.from_list(obj))
    raise TypeError(
        f"cannot make a state of a {type(obj).__name__}: as_state takes the states of quimb, "
        "TeNPy, qtealeaves and Aer, Qiskit circuits, arrays and lists of numbers; for a list of "
        "tensors use jopes.MPS, and for a file jopes.load"
    )


def as_state(obj: Any, *, max_bond: int | None = None) -> State:
    """The jopes state of a quimb, TeNPy, qtealeaves or Aer object, a Qiskit circuit or an array.

    Sites and basis states keep their meaning, and `obj` is left unchanged.

    `max_bond` limits the bonds, with a warning if that truncates the state. Without it nothing is
    truncated, except that a circuit is simulated with a limit of 256.
    """
    limit = check_max_bond(max_bond)
    return limit_bond(_convert(obj, limit), limit)
