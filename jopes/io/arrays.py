"""Plain arrays as states.

Some numbers look like probabilities, counts or a tensor, and not like amplitudes. Values alone
prove nothing, as a state may have any norm, so such a suspicion only ever leads to a warning.
"""

import collections
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Shaped

from jopes._arrays import to_host
from jopes.runtime.compiling import is_traced
from jopes.states.base import as_numbers, warn
from jopes.states.dense import Dense

Dims = int | Sequence[int] | None
Numbers = Shaped[np.ndarray | Array, "..."]

# How far from 1 the sum of probabilities may be: in single precision, and rounded by hand.
_LEAST_SLACK, _MOST_SLACK = 1e-5, 0.03
# Amplitudes that people type as whole numbers are smaller than these counts.
_LEAST_TOP_COUNT, _LEAST_SHOTS = 10, 50
# The four bonds of a square lattice, a physical leg, and a second one or the axis of a unit cell.
_MOST_LEGS = 6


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
    if dims is None and (hint := _suspicion_of_shape(array.shape)):
        warn(f"{hint}; if each axis is a site, give dims (--dims) or use jopes.Dense(array, dims)")
    is_known_vector = not is_traced(array) and not state.mixed
    if is_known_vector and (hint := suspicion_of_values(np.ravel(array), labelled=False)):
        warn(f"{hint}; if they are amplitudes, make the array complex or use jopes.Dense(array)")
    return state


def _are_probabilities(values: Float[np.ndarray, " size"]) -> bool:
    largest = values.max()
    # If all that are not zero are equal, both readings give the same distribution.
    if largest >= 1 or values[values > 0].min() == largest:
        return False
    # Each value may be off by half of the last decimal that the largest one has.
    decimals = next((k for k in range(1, 9) if abs(round(largest, k) - largest) < 1e-12), 9)
    slack = np.clip(len(values) * 0.5 * 10.0**-decimals, _LEAST_SLACK, _MOST_SLACK)
    miss_of_sum, miss_of_norm = abs(values.sum() - 1), abs(values @ values - 1)
    return bool(miss_of_sum <= slack and miss_of_norm > max(4 * miss_of_sum, 1e-6))


def _are_counts(values: Float[np.ndarray, " size"], labelled: bool) -> bool:
    if not _LEAST_TOP_COUNT <= values.max() < 2**40 or (values % 1).any():
        return False
    shots = int(values.sum())
    # Counts mostly come with their outcomes. Without them, only a round total gives them away.
    is_round = shots % 100 == 0 or (shots > 100 and shots.bit_count() == 1)
    return shots >= _LEAST_SHOTS and (labelled or is_round)


def suspicion_of_values(values: Shaped[np.ndarray, " size"], labelled: bool) -> str | None:
    """What `values` look like, if not like amplitudes. `labelled`: each came with its outcome."""
    if np.iscomplexobj(values) or values.min() < 0 or not values.any():
        return None
    reals = values.astype(float)
    if _are_probabilities(reals):
        return "the numbers add up to 1 as probabilities do, but are read as amplitudes"
    if _are_counts(reals, labelled):
        return (
            f"the numbers look like counts of {reals.sum():.0f} shots, but are read as amplitudes"
        )
    return None


def _suspicion_of_shape(shape: tuple[int, ...]) -> str | None:
    """What an array with a site on each axis looks like, if some axes match as bonds do."""
    axes = [size for size in shape if size > 1]
    repeats = sorted(collections.Counter(axes).values())
    if not 3 <= len(axes) <= _MOST_LEGS or len(repeats) == 1:
        return None
    if len(axes) == 3 and axes.count(2) == 2:  # as likely two qubits and a mode
        return None
    has_equal_bonds = repeats[-1] >= max(2, len(axes) - 2)
    has_two_pairs_of_bonds = repeats in ([1, 2, 2], [1, 1, 2, 2])
    if not (has_equal_bonds or has_two_pairs_of_bonds):
        return None
    network = "an iPEPS" if len(axes) > 4 else "a uniform MPS"
    return (
        f"the array of shape {shape} is read as a dense state of {len(shape)} sites, but looks "
        f"like one tensor of a network such as {network}, or a stack of tensors, from which "
        "jopes.PEPS or jopes.MPS can build a finite state"
    )
