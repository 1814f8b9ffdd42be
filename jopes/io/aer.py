"""The states that Qiskit Aer saves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Inexact

from jopes._arrays import class_names
from jopes.states.base import State
from jopes.states.chain import MPS
from jopes.states.dense import Dense


def is_saved(obj: Any) -> bool:
    """Whether `obj` looks like (gammas, lambdas)."""
    if not isinstance(obj, tuple | list) or len(obj) != 2:
        return False
    gammas, lambdas = obj
    return (
        isinstance(gammas, tuple | list)
        and isinstance(lambdas, tuple | list)
        and len(gammas) == len(lambdas) + 1
        and all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in gammas)
        and all(np.ndim(matrix) == 2 for pair in gammas for matrix in pair)
    )


def tensors(saved: Any) -> list[Inexact[np.ndarray, "left 2 right"]]:
    """The MPS of (gammas, lambdas), with the Schmidt values of each bond in the tensor before."""
    gammas, lambdas = saved
    arrays = [np.stack(pair, axis=1) for pair in gammas]
    for qubit, values in enumerate(lambdas):
        if not np.shape(values) == arrays[qubit].shape[2:] == arrays[qubit + 1].shape[:1]:
            raise ValueError(f"the Schmidt values after qubit {qubit} do not match its right bond")
        arrays[qubit] = arrays[qubit] * np.asarray(values)
    return arrays


def dense(state: Any) -> Dense:
    """Qiskit's `Statevector` or `DensityMatrix`, whose qubit 0 is the least significant."""
    return Dense(state.reverse_qargs().data, state.dims())


def is_dense(obj: Any) -> bool:
    return bool(class_names(obj, "qiskit") & {"Statevector", "DensityMatrix"})


def holds_state(data: Mapping[str, Any]) -> bool:
    """Whether the data of a run hold an MPS, a state vector or a density matrix."""
    return any(is_saved(value) or is_dense(value) for value in data.values())


def from_data(data: Mapping[str, Any]) -> State:
    """The one state among the data of a run, whatever its label. An MPS goes before the rest."""
    labels = [label for label, value in data.items() if is_saved(value)]
    labels = labels or [label for label, value in data.items() if is_dense(value)]
    if len(labels) != 1:
        raise ValueError(
            f"the data hold {len(labels)} states, under the labels {list(data)}; call "
            "circuit.save_matrix_product_state() or save_statevector() once, or pass the state "
            "that you want"
        )
    found = data[labels[0]]
    return dense(found) if is_dense(found) else MPS(tensors(found))
