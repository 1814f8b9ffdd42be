"""The errors of entropies and magic, the honesty of their error bars, and their time."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

import jopes
from experiments import ising
from experiments.benchmarks import copies
from experiments.benchmarks.process import fresh
from experiments.benchmarks.report import ACCURACY, COMPILING, Row, Settings, number
from experiments.benchmarks.workloads import key
from experiments.runtime import best, timed

_METHODS = ("beam", "opes", "plain")
# An error bar lies if the truth is more than this many of it away.
_LIE = 4
# Errors below this are round-off.
_EXACT = 1e-9


class Question(NamedTuple):
    label: str
    estimator: Callable[..., Any]
    state: jopes.MPS
    order: float
    truth: float

    def ask(self, key: jax.Array, **options: Any) -> Any:
        return self.estimator(self.state, key, order=self.order, **options)


class Runs(NamedTuple):
    errors: Float[np.ndarray, " runs"]
    stderrs: Float[np.ndarray, " runs"]
    reliable: Bool[np.ndarray, " runs"]

    def within(self, bars: float) -> Bool[np.ndarray, " runs"]:
        return abs(self.errors) <= bars * self.stderrs + _EXACT

    @property
    def root_mean_square(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))


def _runs(questions: list[Question], keys: int, **options: Any) -> Runs:
    rows = []
    for question, own in itertools.product(questions, jax.random.split(key(), keys)):
        estimate = question.ask(own, **options)
        rows.append((float(estimate) - question.truth, estimate.stderr, estimate.reliable))
    return Runs(*map(np.array, zip(*rows, strict=True)))


def _random_chain(sites: int, bond: int) -> jopes.MPS:
    return jopes.examples.random_mps(jax.random.key(1), sites, bond, dtype=float)


def _by_copies(name: str, label: str, state: jopes.MPS, order: int = 2) -> Question:
    truth = getattr(copies, name)(state, order)
    label = f"{name} of {label}, {state.num_sites} sites, χ = {max(state.bond_dims)}"
    return Question(label, getattr(jopes, name), state, order, truth)


def _renyi(probs: Any, order: float) -> float:
    return float(np.log(np.sum(np.asarray(probs) ** order)) / (1 - order))


def _t_states(sites: int, order: float = 2) -> Question:
    state = jopes.examples.product([1, np.exp(1j * np.pi / 4)], sites)
    truth = sites * (_renyi([1 / 2, 1 / 4, 1 / 4], order) - np.log(2))
    return Question(f"magic of {sites:,} T states", jopes.magic, state, order, truth)


def _long_chains(settings: Settings) -> Iterator[Question]:
    shapes = settings.size([(256, 4), (400, 2)], [(24, 2)])
    for name, shape in itertools.product(("entropy", "magic"), shapes):
        yield _by_copies(name, "a random real chain", _random_chain(*shape))
    for name, bond in [("entropy", 12), ("magic", 4)]:
        state = ising.chain(settings.size(64, 12), 1, bond)
        yield _by_copies(name, "the critical Ising chain", state)


def _accuracy(settings: Settings) -> Iterator[Row]:
    row, keys = partial(Row, section=ACCURACY), settings.size(200, 4)
    for question in map(_t_states, settings.size((200, 1000), (24,))):
        error = abs(_runs([question], 3).errors).max()
        yield row(f"Largest error of 3 keys, {question.label}", error, "nats")
    for question in _long_chains(settings):
        runs, drawn = _runs([question], keys), _runs([question], 4, method="opes")
        detail = (
            f"exact {question.truth:.3f}; mean error {runs.errors.mean():+.4f}; "
            f'method="opes" is off by {number(drawn.root_mean_square)} over 4 keys'
        )
        label = f"Root mean square error of {keys} keys, {question.label}"
        yield row(label, runs.root_mean_square, "nats", detail)
        share, detail = 100 * runs.within(2).mean(), f"{(~runs.reliable).sum()} not reliable"
        yield row("Share of these within two error bars", share, "%", detail)


def _other_orders(settings: Settings) -> Iterator[Row]:
    """Against dense vectors, on states that are just too large for the beams to be exact."""
    wide, narrow, keys = _random_chain(14, 4), _random_chain(8, 4), settings.size(50, 4)
    strings = np.array(list(itertools.product(range(4), repeat=8)))
    pauli_probs = np.exp(jopes.log_prob(jopes.pauli(jopes.Dense(narrow.to_dense())), strings))
    # Half of a real state's strings are zero but for round-off.
    pauli_probs, probs = pauli_probs[pauli_probs > 1e-25], np.asarray(wide.to_dense()) ** 2
    for order in (0.5, 3):
        entropy, magic = _renyi(probs / probs.sum(), order), _renyi(pauli_probs, order)
        for question in (
            Question("entropy of 14 sites", jopes.entropy, wide, order, entropy),
            Question("magic of 8 sites", jopes.magic, narrow, order, magic - 8 * np.log(2)),
        ):
            runs = _runs([question], keys)
            label = f"Root mean square error of {keys} keys, order {order}, {question.label}"
            detail = f"{100 * runs.within(2).mean():.0f} % within two error bars of the dense value"
            yield Row(label, runs.root_mean_square, "nats", detail, section=ACCURACY)


def _ordinary(settings: Settings) -> list[Question]:
    """From states on which every method is sound to those on which draws are hopeless."""
    questions = []
    for sites in settings.size((16, 128), (16,)):
        chain = _random_chain(sites, 3)
        questions += [_by_copies("entropy", "a chain", chain, order) for order in (2, 3, 5)]
        questions += [_t_states(sites, order) for order in (0.5, 2, 3)]
        biased = jopes.examples.product(np.sqrt([0.95, 0.05]), sites)
        for order in (0.5, 2):
            truth = sites * _renyi([0.95, 0.05], order)
            questions.append(Question("a product", jopes.entropy, biased, order, truth))
    critical = ising.chain(settings.size(64, 12), 1, 4)
    return [*questions, *(_by_copies("entropy", "Ising", critical, order) for order in (2, 3))]


def superposition(first: list[Any], second: list[Any], amplitude: float) -> jopes.MPS:
    """Of two product states, the second with `amplitude`."""
    tensors = [np.einsum("lp,lr->lpr", pair, np.eye(2)) for pair in zip(first, second, strict=True)]
    tensors[0] = np.tensordot([1, amplitude], tensors[0], 1)
    return jopes.MPS([*tensors[:-1], tensors[-1].sum(axis=-1)])


def _deceptive() -> list[Question]:
    """The outcomes that rule the sum have prefixes that look unimportant for many sites."""
    flat, zero, one = np.sqrt([0.5, 0.5]), np.array([1.0, 0]), np.array([0, 1.0])
    states = {
        "a peak of 1e-6 on a flat state": superposition([flat] * 64, [zero] * 64, 1e-3),
        "a branch that is flat first and sharp later": superposition(
            [zero] * 24 + [flat] * 40, [flat] * 24 + [one] * 40, 1
        ),
    }
    return [_by_copies("entropy", label, state) for label, state in states.items()]


def _flags(settings: Settings) -> Iterator[Row]:
    row, keys = partial(Row, section=ACCURACY), settings.size(20, 1)
    ordinary, budgets = _ordinary(settings), settings.size((64, 2000), (64,))
    for method in _METHODS:
        each = [_runs(ordinary, keys, method=method, budget=budget) for budget in budgets]
        runs = Runs(*map(np.concatenate, zip(*each, strict=True)))
        lies, sound, trusted = ~runs.within(_LIE), runs.within(2), runs.reliable
        detail = f"{(lies & trusted).sum()} of {lies.sum()}, in {len(lies)} runs"
        label = f'method="{method}": results off by over {_LIE} error bars that are called reliable'
        yield row(label, 100 * (lies & trusted).sum() / max(lies.sum(), 1), "%", detail)
        detail = f"of those called reliable, {100 * sound[trusted].mean():.0f} % are within two"
        label = f'method="{method}": results within two error bars that are called not reliable'
        yield row(label, 100 * (~trusted)[sound].mean(), "%", detail)
    for question in _deceptive():
        runs = _runs([question], keys)
        missed = 100 * (~runs.within(_LIE) & runs.reliable).mean()
        label = f"Keys whose beams are wrong and called reliable, {question.label}"
        yield row(label, missed, "%", f"off by {number(runs.root_mean_square)} nats")


def _first_call(question: Question, method: str) -> float:
    return timed(partial(question.ask, key(), method=method))[0]


def times(settings: Settings) -> list[Row]:
    questions, own = list(_long_chains(settings)), []
    for question in questions:
        beam, opes = (best(partial(question.ask, key(), method=m), 0.3)[0] for m in _METHODS[:2])
        detail = f"{number(1e3 * beam)} and {number(1e3 * opes)} ms"
        label = f'Time of the beams over method="opes", {question.label}'
        own.append(Row(label, beam / opes, "×", detail))
    beam, opes = (fresh(_first_call, questions[-1], method) for method in _METHODS[:2])
    label = f'First call of the beams over method="opes", {questions[-1].label}'
    detail = f"{number(beam)} and {number(opes)} s"
    return [*own, Row(label, beam / opes, "×", detail, section=COMPILING)]


def errors(settings: Settings) -> list[Row]:
    return [*_accuracy(settings), *_other_orders(settings), *_flags(settings)]


def rows(settings: Settings) -> list[Row]:
    return errors(settings) + times(settings)
