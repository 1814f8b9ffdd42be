"""The instructions of a circuit one by one, with composites, boxes and loops opened."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jopes._arrays import class_names
from jopes.io.extras import require

PURPOSE = "simulating a circuit"
MAX_REPEATS = 1_000_000


class Step(NamedTuple):
    operation: Any
    qubits: list[int]
    bits: list[int]


def check_repeats(repeats: int) -> None:
    if repeats > MAX_REPEATS:
        raise ValueError(f"a loop runs {repeats:,} times, over the limit of {MAX_REPEATS:,}")


def _terms_commute(evolution: Any) -> bool:
    from scipy import sparse  # slow to import, and seldom needed

    pauli_sum = require("qiskit.quantum_info", PURPOSE).SparsePauliOp
    parts = evolution.operator if isinstance(evolution.operator, list) else [evolution.operator]
    total = pauli_sum.sum(
        [p if isinstance(p, pauli_sum) else pauli_sum.from_sparse_observable(p) for p in parts]
    )
    strings = total.paulis[total.coeffs != 0]
    x, z = sparse.csr_array(strings.x, dtype=int), sparse.csr_array(strings.z, dtype=int)
    # Two Pauli strings commute if they clash on an even number of qubits.
    clashes = x @ z.T + z @ x.T
    return not np.any(clashes.data % 2)


def _is_exact(evolution: Any) -> bool:
    synthesis = class_names(evolution.synthesis, "qiskit")
    if "MatrixExponential" in synthesis:
        return True
    return "QDrift" not in synthesis and _terms_commute(evolution)


class Unroller:
    """Walks through a circuit, and notes the product formulas that only approximate a gate."""

    def __init__(self) -> None:
        self.approximations: set[str] = set()
        self._library = require("qiskit.circuit.library", PURPOSE)

    def steps(self, circuit: Any) -> Iterator[Step]:
        return self._inside(circuit, range(circuit.num_qubits), range(circuit.num_clbits), 1)

    def _inside(
        self, circuit: Any, qubits: Sequence[int], bits: Sequence[int], repeats: int
    ) -> Iterator[Step]:
        """The steps of a circuit on `qubits` and `bits`, within loops that run `repeats` times."""
        if circuit.global_phase:
            yield Step(self._library.GlobalPhaseGate(circuit.global_phase), [], [])
        index = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *bits], strict=True))
        for item in circuit.data:
            step = Step(
                item.operation, [index[q] for q in item.qubits], [index[c] for c in item.clbits]
            )
            if item.is_standard_gate() or isinstance(step.operation, self._library.UnitaryGate):
                yield step
            else:
                yield from self._opened(step, repeats)

    def _opened(self, step: Step, repeats: int) -> Iterator[Step]:
        """A composite may hide a measurement, or bear a standard name, which Aer would go by."""
        operation, qubits, bits = step
        classes = class_names(operation, "qiskit")
        self._note_approximation(operation)
        if "ForLoopOp" in classes:
            values, variable, body = operation.params
            repeats *= len(values)
            check_repeats(repeats)
            for value in values:
                uses_value = variable is not None and variable in body.parameters
                bound = body.assign_parameters({variable: value}) if uses_value else body
                yield from self._inside(bound, qubits, bits, repeats)
        elif "BoxOp" in classes:
            yield from self._inside(operation.body, qubits, bits, repeats)
        elif getattr(operation, "definition", None) is not None:
            yield from self._inside(operation.definition, qubits, bits, repeats)
        else:
            yield step

    def _note_approximation(self, operation: Any) -> None:
        if isinstance(operation, self._library.PauliEvolutionGate):
            if not _is_exact(operation):
                formula = operation.synthesis
                count = getattr(formula, "reps", 1)
                steps = f"{count} Trotter step{'' if count == 1 else 's'}"
                self.approximations.add(f"{steps} of {type(formula).__name__}")
            return
        # Qiskit breaks up a controlled or annotated gate without showing what it was made of.
        base = getattr(operation, "base_op", None) or getattr(operation, "base_gate", None)
        if base is not None and not isinstance(base, self._library.UnitaryGate):
            inner = Step(base, list(range(base.num_qubits)), list(range(base.num_clbits)))
            for _ in self._opened(inner, 1):  # only for the approximations that this notes
                pass
