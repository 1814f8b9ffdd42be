"""A state vector or a density matrix, held whole."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from jopes.runtime.compiling import is_traced
from jopes.states.base import (
    State,
    Tensor,
    as_dims,
    as_tensors,
    check_entries,
    check_single,
    to_device,
)

# Above this size the eigenvalues take too long, and only the diagonal is checked.
_MAX_DIAGONALISED = 2048


class Dense(State):
    """A state vector or a density matrix in C order, with any norm.

    `dims` lists the dimension of each site; one integer stands for every site.
    """

    array: Inexact[Array, "..."]
    _dims: tuple[int, ...] = eqx.field(static=True)
    _mixed: bool = eqx.field(static=True)

    def __init__(self, array: ArrayLike | Sequence[Any], dims: int | Sequence[int] = 2):
        (values,) = as_tensors([array], lambda _: "array")
        square = values.ndim == 2 and values.shape[0] == values.shape[1]
        self._dims = as_dims(dims, len(values) if square else values.size)
        size = math.prod(self._dims)
        self._mixed = values.shape == (size, size)
        if not self._dims or not (self._mixed or values.size == size):
            raise ValueError(
                f"array has shape {values.shape}, which is neither a vector nor a density matrix "
                f"for dims={dims}"
            )
        self.array = to_device(values if self._mixed else values.reshape(-1))
        if not is_traced(values):
            self.validate()

    @property
    def dims(self) -> tuple[int, ...]:
        return self._dims

    @property
    def mixed(self) -> bool:
        return self._mixed

    @property
    def _leaf_rank(self) -> int:
        return 2 if self._mixed else 1

    def to_dense(self) -> Inexact[Array, "..."]:
        check_single(self)
        return self.array

    def validate(self) -> None:
        check_single(self)
        array = np.asarray(self.array)
        check_entries("array", array)
        if self._mixed:
            rho = array / abs(array).max()
            slack = math.sqrt(np.finfo(rho.dtype).eps)
            if abs(rho - rho.conj().T).max() > slack:
                raise ValueError("array is square but not Hermitian, so it is no density matrix")
            small = len(rho) <= _MAX_DIAGONALISED
            values = np.linalg.eigvalsh(rho) if small else rho.diagonal().real
            if values.min() < -slack * values.max():
                raise ValueError("array is not positive semidefinite, so it is no density matrix")

    def definition(self) -> tuple[list[Tensor], list[int]]:
        return [self.array], list(self._dims)

    def __repr__(self) -> str:
        return self._describe("density matrix" if self._mixed else "vector")
