"""The other libraries' samplers. Each gets its state ready-made, outside the timed call."""

import contextlib
import importlib.util
import os
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from threadpoolctl import threadpool_limits

from experiments.benchmarks.workloads import Tensors
from experiments.runtime import timed

# Digits for qtealeaves' intervals. With its default of 15 it drops all outcomes of a flat state.
_DIGITS = 60


class Answer(NamedTuple):
    outcomes: Int[np.ndarray, "count sites"]
    # None where the library gives no probabilities.
    probs: Float[np.ndarray, " count"] | None


class Sampler(NamedTuple):
    """`draw(shots)` is timed, and `read` then turns what it returns into an answer."""

    draw: Callable[[int], Any]
    read: Callable[[Any], Answer]


def _digits(strings: Iterable[str]) -> Int[np.ndarray, "count sites"]:
    return np.array([list(map(int, string)) for string in strings], np.int8)


def _read_counts(counts: Mapping[str, int], step: int = 1) -> Answer:
    shots = np.repeat(_digits(counts)[:, ::step], list(counts.values()), axis=0)
    # Counts come sorted, and a check looks at the first rows only.
    return Answer(np.random.default_rng(0).permutation(shots), None)


def read_probabilities(probs: Mapping[str, float]) -> Answer:
    return Answer(_digits(probs), np.array(list(probs.values()), float))


def read_intervals(intervals: Mapping[str, tuple[Any, Any]]) -> Answer:
    return Answer(_digits(intervals), np.array([float(b - a) for a, b in intervals.values()]))


def qtealeaves_chain(tensors: Tensors) -> Any:
    from qtealeaves.emulator import MPS
    from qtealeaves.tensors import TensorBackend

    backend = TensorBackend(dtype=tensors[0].dtype.type)
    psi = MPS.from_tensor_list([tensor.copy() for tensor in tensors], tensor_backend=backend)
    psi.iso_towards(0)
    return psi


def qtealeaves_shots(psi: Any) -> Sampler:
    return Sampler(
        partial(psi.meas_projective, do_return_probabilities=True),
        lambda pair: read_probabilities(pair[1]),
    )


def qtealeaves_draws(psi: Any, mode: str = "projection_z") -> Sampler:
    """One superiteration of OPES."""
    draw = partial(psi.meas_unbiased_probabilities, precision=_DIGITS, mode=mode)
    return Sampler(draw, read_intervals)


def _aer(tensors: Tensors, algorithm: str) -> Sampler:
    from qiskit import QuantumCircuit
    from qiskit_aer import AerSimulator

    # Aer wants Vidal's form: turn each bond to its Schmidt basis, and divide the values out.
    gammas, lambdas, turn = [], [np.ones(1)], np.ones((1, 1))
    for tensor in tensors:
        tensor = np.tensordot(turn, tensor, 1)
        centre = (lambdas[-1][:, None, None] * tensor).reshape(-1, tensor.shape[2])
        _, values, turn = np.linalg.svd(centre, full_matrices=False)
        # Aer misreads arrays that are not contiguous.
        gamma = (tensor @ turn.conj().T / values).swapaxes(0, 1)
        gammas.append(tuple(np.ascontiguousarray(gamma, complex)))
        lambdas.append(values)
    simulator = AerSimulator(method="matrix_product_state", mps_sample_measure_algorithm=algorithm)
    circuit = QuantumCircuit(len(tensors))
    circuit.set_matrix_product_state((gammas, lambdas[1:-1]))
    circuit.measure_all()
    return Sampler(
        lambda shots: simulator.run(circuit, shots=shots).result().get_counts(),
        partial(_read_counts, step=-1),
    )


def _quimb(tensors: Tensors) -> Sampler:
    from quimb.tensor import MatrixProductState

    psi = MatrixProductState([tensors[0][0], *tensors[1:-1], tensors[-1][..., 0]], shape="lpr")
    return Sampler(
        lambda shots: list(psi.sample(shots, seed=0, info={"cur_orthog": (0, 0)})),
        lambda pairs: Answer(*map(np.array, zip(*pairs, strict=True))),
    )


def _emu_mps(tensors: Tensors) -> Sampler:
    import emu_mps
    import torch

    psi = emu_mps.MPS([torch.tensor(t) for t in tensors], orthogonality_center=0, gpu=True)
    return Sampler(lambda shots: psi.sample(num_shots=shots), _read_counts)


def aer_samplers(tensors: Tensors) -> list[Sampler]:
    return [_aer(tensors, algorithm) for algorithm in ("mps_probabilities", "mps_apply_measure")]


def chain_samplers(tensors: Tensors) -> dict[str, list[Sampler]]:
    """Each installed library's ways to draw shots from right-canonical `tensors`."""
    makers: dict[tuple[str, str], Callable[[], list[Sampler]]] = {
        ("qtealeaves", "qtealeaves"): lambda: [qtealeaves_shots(qtealeaves_chain(tensors))],
        ("Aer", "qiskit_aer"): lambda: aer_samplers(tensors),
        ("quimb", "quimb"): lambda: [_quimb(tensors)],
        ("emu-mps", "emu_mps"): lambda: [_emu_mps(tensors)],
    }
    found = importlib.util.find_spec
    return {name: make() for (name, module), make in makers.items() if found(module)}


def _rate(sampler: Sampler, threads: int, duration: float, shots: int) -> tuple[float, int, Any]:
    """Grow the shots until a call lasts `duration`, so that its fixed cost counts little."""
    with threadpool_limits(threads):
        while True:
            seconds, result = timed(partial(sampler.draw, shots))
            if seconds >= duration:
                return shots / seconds, shots, result
            shots = int(shots * min(1.3 * duration / seconds, 16)) + 1


def best_rate(samplers: list[Sampler], duration: float) -> tuple[float, Answer]:
    """Shots a second with the best of the samplers, on one thread or on all."""
    trials = []
    for sampler in samplers:
        sampler.draw(1)
        for threads in sorted({1, os.cpu_count() or 1}):
            trials.append((_rate(sampler, threads, duration / 5, 2)[0], threads, sampler))
    trial, threads, sampler = max(trials, key=lambda trial: trial[0])
    rate, _, result = _rate(sampler, threads, duration, int(1.3 * trial * duration) + 8)
    return max(rate, trial), sampler.read(result)


@contextlib.contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    """Leave the block early, since a superiteration cannot be told to stop."""

    def stop(*_: Any) -> None:
        raise TimeoutError

    before = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        with contextlib.suppress(TimeoutError):
            yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def qtealeaves_cover(psi: Any, epsilon: float, first: int, limit: float) -> dict[str, Any] | None:
    """OPES down to `epsilon`, starting with `first` numbers; None after `limit` seconds."""
    np.random.seed(0)
    with threadpool_limits(1), _time_limit(limit):
        known = psi.meas_unbiased_probabilities(first)
        while 1 - sum(right - left for left, right in known.values()) > epsilon:
            more = max(10, len(known) // 30)
            known = psi.meas_unbiased_probabilities(more, bound_probabilities=known)
        return known
    return None
