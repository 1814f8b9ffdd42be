"""The matrix product state that Qiskit Aer saves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Inexact

from jopes.states.chain import MPS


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
    gammas, lambdas = saved
    arrays = [np.stack(pair, axis=1) for pair in gammas]
    for qubit, values in enumerate(lambdas):
        if np.shape(values) != arrays[qubit].shape[2:]:
            raise ValueError(f"the Schmidt values after qubit {qubit} do not match its right bond")
        arrays[qubit] = arrays[qubit] * np.asarray(values)
    return arrays


def from_data(data: Mapping[str, Any]) -> MPS:
    """The one state among the data of a run, whatever its label."""
    found = [label for label, value in data.items() if is_saved(value)]
    if len(found) != 1:
        raise ValueError(
            f"the data hold {len(found)} matrix product states, under the labels {list(data)}; "
            "call circuit.save_matrix_product_state() once, or pass the state that you want"
        )
    return MPS(tensors(data[found[0]]))
