"""Plain arrays as states."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Shaped

from jopes._arrays import to_host
from jopes.io import lookalikes
from jopes.runtime.compiling import is_traced
from jopes.states.base import as_numbers, warn
from jopes.states.dense import Dense

Dims = int | Sequence[int] | None
Numbers = Shaped[np.ndarray | Array, "..."]


def _is_number(item: Any) -> bool:
    return isinstance(item, numbers.Number) or getattr(item, "shape", None) == ()


def _is_row(obj: Any) -> bool:
    return isinstance(obj, list | tuple) and all(map(_is_number, obj))


def is_list_of_numbers(obj: Any) -> bool:
    """Whether `obj` is a vector or a matrix typed out. A list of arrays is more likely a chain."""
    return _is_row(obj) or (isinstance(obj, list | tuple) and all(map(_is_row, obj)))


def from_list(items: Sequence[Any]) -> Numbers:
    """The array, in JAX's precision, since a list has none of its own."""
    if not _is_row(items) and len(set(map(len, items))) > 1:
        raise ValueError("the rows of the list differ in length, so it is no density matrix")
    if is_traced(items):
        return as_numbers("the list", items)
    array = to_host(items)
    array = array.astype(complex if np.iscomplexobj(array) else float)
    with np.errstate(over="ignore"):  # the state reports the infinity
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


def as_dense(array: Numbers, dims: Dims) -> Dense:
    """A vector of qubits, a square density matrix, or a tensor with one axis for each site."""
    if array.dtype.kind not in "biufc":
        raise ValueError(f"the array holds {array.dtype}, not numbers")
    if array.size < 2:
        raise ValueError(f"a state needs at least 2 amplitudes, but there are {array.size}")
    axes = [size for size in array.shape if size > 1]
    square = array.ndim == len(axes) == 2 and axes[0] == axes[1]
    if dims is not None:
        return Dense(array, dims)
    if len(axes) > 2:
        return Dense(array.ravel(), array.shape)
    if len(axes) == 2 and not square:
        are_bits = isinstance(array, np.ndarray) and np.isin(array, (0, 1)).all()
        hint = ", and looks like a list of shots, which is no state" if are_bits else ""
        raise ValueError(
            f"an array of shape {array.shape} is ambiguous{hint}: pass a vector (complex, if these "
            "are real and imaginary parts) or a square density matrix, or give dims"
        )
    if not math.log2(axes[0]).is_integer():
        raise ValueError(
            f"there are {axes[0]} amplitudes, which is not a power of 2: either some are missing "
            "or spare, or the sites are not qubits and need dims (--dims)"
        )
    return Dense(array if square else array.ravel())


def convert(array: Numbers, dims: Dims = None) -> Dense:
    """As `as_dense`, with a warning if the numbers look like something other than amplitudes."""
    state = as_dense(array, dims)
    if dims is None and (suspicion := lookalikes.suspicion_of_shape(array.shape)):
        warn(
            f"{suspicion}; if each axis is a site, give dims (--dims) or use jopes.Dense(array, dims)"
        )
    is_known_vector = not is_traced(array) and not state.mixed
    if is_known_vector and (
        suspicion := lookalikes.suspicion_of_values(np.ravel(array), labelled=False)
    ):
        warn(
            f"{suspicion}; if they are amplitudes, make the array complex or use jopes.Dense(array)"
        )
    return state
