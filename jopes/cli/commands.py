"""The commands that take a file. Each returns its exit status."""

import contextlib
import signal
import threading
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

import jopes
from jopes._archive import as_path, read_array
from jopes.cli import output
from jopes.cli.arguments import UsageError
from jopes.distributions.base import Distribution
from jopes.samplers.exploration import Exploration
from jopes.states.base import State

INTERRUPTED = 130
# Beyond this, the table of all Pauli strings of a dense state costs more than its MPS.
_DENSE_PAULI_SITES = 10


@contextlib.contextmanager
def _interrupt_at_once() -> Iterator[None]:
    """While loading there is nothing to save, and Python would wait for Aer to finish."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _load(arguments: Namespace) -> State | Exploration:
    options = {name: getattr(arguments, name) for name in ("dims", "group", "max_bond")}
    with _interrupt_at_once():
        return jopes.load(arguments.file, **options)


def _state(arguments: Namespace) -> State:
    """The file's state in double precision."""
    state = _load(arguments)
    if not isinstance(state, State):
        raise ValueError(
            f"{arguments.file} holds an exploration, not a state; see it with jopes info, or go "
            f"on with jopes explore STATE --resume {arguments.file}"
        )
    return jax.tree.map(lambda leaf: leaf.astype(np.result_type(leaf.dtype, float)), state)


def _paulis(state: State) -> Distribution:
    if isinstance(state, jopes.TTN):
        state = state.to_mps().state
    if isinstance(state, jopes.Dense) and not state.mixed and state.num_sites > _DENSE_PAULI_SITES:
        state = jopes.MPS.from_dense(state.array, state.dims)
    return jopes.pauli(state)


def _distribution(arguments: Namespace) -> Distribution:
    options = {name: getattr(arguments, name) for name in ("sites", "basis", "povm", "given")}
    if arguments.pauli:
        if used := [name for name, value in options.items() if value is not None]:
            raise UsageError(f"--pauli does not go with --{used[0]}")
        return _paulis(_state(arguments))
    if arguments.povm is not None:
        path = as_path(arguments.povm)
        with open(path, "rb") as file:
            options["povm"] = read_array(file, path.stat().st_size, arguments.povm)
    state = _state(arguments)
    if len(arguments.basis or "") == 1:
        options["basis"] *= state.num_sites
    return jopes.measure(state, **options)


def _earlier(arguments: Namespace) -> Exploration | None:
    path = arguments.resume
    if path is True:
        if (path := arguments.checkpoint) is None:
            raise UsageError("--resume needs a file name, or --checkpoint")
        if not as_path(path).exists():
            output.note(f"there is no {path} yet, so this run starts afresh")
            return None
    if path is None:
        return None
    if not isinstance(earlier := jopes.load(path), Exploration):
        raise ValueError(f"{path} holds a state, but --resume needs a saved exploration")
    return earlier


def explore(arguments: Namespace) -> int:
    output.check_targets(arguments, (*output.TABLES, ".npz"))
    names = "epsilon max_outcomes max_rounds max_bytes batch_size cutoff progress checkpoint"
    options = {name: getattr(arguments, name) for name in (*names.split(), "checkpoint_every")}
    earlier, key = _earlier(arguments), jax.random.key(arguments.seed)
    result = jopes.explore(_distribution(arguments), key, resume=earlier, **options)
    output.report(result, arguments)
    return INTERRUPTED if result.status is jopes.Status.INTERRUPTED else 0


def sample(arguments: Namespace) -> int:
    output.check_targets(arguments, output.TABLES)
    draw = jopes.counts if arguments.counts else jopes.sample
    key = jax.random.key(arguments.seed)
    result = draw(_distribution(arguments), key, arguments.shots, cutoff=arguments.cutoff)
    output.report(result, arguments)
    return 0


def top(arguments: Namespace) -> int:
    output.check_targets(arguments, output.TABLES)
    options = {"cutoff": arguments.cutoff}
    if arguments.budget is not None:
        options["budget"] = arguments.budget
    if arguments.above is not None:
        result = jopes.above(_distribution(arguments), arguments.above, **options)
    else:
        result = jopes.top_k(_distribution(arguments), arguments.k or 10, **options)
    output.report(result, arguments, None if arguments.output else len(result))
    if not result.certified:
        output.note("warning: the list is not certified; raise --budget")
    return 0


def magic(arguments: Namespace) -> int:
    output.check_targets(arguments, output.TABLES)
    options = {"order": arguments.order, "budget": arguments.budget}
    estimate = jopes.magic(_paulis(_state(arguments)), jax.random.key(arguments.seed), **options)
    facts = {"magic": float(estimate.value), "stderr": float(estimate.stderr), **options}
    if arguments.output is not None:
        output.write_facts(arguments.output, facts)
    output.print_facts(facts)
    return 0


def _sizes(sizes: Sequence[int]) -> str:
    low, high = min(sizes), max(sizes)
    if low == high:
        return str(low)
    return " ".join(map(str, sizes)) if len(sizes) <= 32 else f"{low} to {high}"


def info(arguments: Namespace) -> int:
    output.check_targets(arguments, (*output.TABLES, ".npz"))
    loaded = _load(arguments)
    facts: dict[str, Any] = {"kind": type(loaded).__name__, "sites": len(loaded.dims)}
    facts["dims"] = _sizes(loaded.dims)
    if isinstance(loaded, Exploration):
        draws = loaded.history.draws
        output.print_facts({**facts, "rounds": len(draws), "draws": draws.max(initial=0)}, "# ")
        output.report(loaded, arguments)
        return 0
    if arguments.plot is not None:
        raise UsageError("--plot needs an exploration, and this file holds a state")
    if arguments.output is not None:
        jopes.save(arguments.output, loaded)
    if bonds := getattr(loaded, "bond_dims", ()):
        facts["bonds"] = _sizes(bonds)
    entries = sum(tensor.size for tensor in loaded._definition()[0])
    output.print_facts({**facts, "mixed": loaded.mixed, "dtype": loaded.dtype, "entries": entries})
    return 0
