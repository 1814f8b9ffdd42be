"""Plain arrays as states."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Shaped

from jopes.states.dense import Dense

Dims = int | Sequence[int] | None


def convert(array: Shaped[np.ndarray, "..."], dims: Dims = None) -> Dense:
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
        raise ValueError(
            f"an array of shape {array.shape} is ambiguous: pass a vector (complex, if these are "
            "real and imaginary parts) or a square density matrix, or give dims"
        )
    if not math.log2(axes[0]).is_integer():
        raise ValueError(
            f"there are {axes[0]} amplitudes, which is not a power of 2: either some are missing "
            "or spare, or the sites are not qubits and need dims (--dims)"
        )
    return Dense(array if square else array.ravel())
