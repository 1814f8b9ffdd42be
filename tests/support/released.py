"""What a release promises, read off whichever jopes is imported.

`python -m tests.support.released FOLDER` records it. Each release has a folder in
`tests/data/released`, which never changes.
"""

import argparse
import inspect
import json
import pickle
import re
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jopes
from tests.support import reference

KINDS = ["mps", "lptn", "ttn", "tto", "vector", "matrix", "mpo", "peps"]
EFFECTS = np.array([np.diag([0.9, 0.2]), np.diag([0.1, 0.8])])
# Each saved exploration: its state, the arguments of `measure` (None for `pauli`) and its cutoff.
RUNS = {
    **{kind: (kind, {}, None) for kind in KINDS},
    "measured": ("mps", {"sites": [4, 1, 0, 3], "basis": "XZYYX", "given": {2: 1}}, None),
    "povm": ("lptn", {"povm": {0: EFFECTS}}, None),
    "pauli": ("single", None, None),
    "cut": ("mps", {}, 0.1),
    "truncated": ("peps", {"boundary_bond": 1, "given": {4: 0}}, None),
}
# The explorations that stop at an epsilon, and not at a number of outcomes.
TO_EPSILON = {"epsilon": ("mps", {}, None)}


def distribution(state, options):
    return jopes.pauli(state) if options is None else jopes.measure(state, **options)


def results(state, peps):
    key = jax.random.key(0)
    explored = jopes.explore(state, key)
    return {
        "measure": jopes.measure(state),
        "sample": jopes.sample(state, key, 3),
        "locate": jopes.locate(state, [0.5]),
        "explore": explored,
        "history": explored.history,
        "resample": explored.sample(key, 3),
        "counts": jopes.counts(state, key, 3),
        "top_k": jopes.top_k(state, 2),
        "above": jopes.above(state, 0.1),
        "carry": jopes.Explorer(8, 2).init(state, key),
        "estimate": jopes.expectation(state, jax.numpy.sum, key, budget=3, method="plain"),
        "cover": jopes.cover(state, 0.1),
        "accuracy": jopes.accuracy(jopes.measure(peps), key, shots=4),
    }


def answers(states):
    """The distributions and results whose pickles hold nothing of a sampler's workings."""
    made = results(states["vector"], states["peps"])
    kept = "sample", "resample", "counts", "top_k", "cover", "estimate", "accuracy"
    measured = {name: distribution(states[kind], how) for name, (kind, how, _) in RUNS.items()}
    return measured | {f"result of {name}": made[name] for name in kept}


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in listed
        if p.name not in ("self", "cls")
    ]


def members(owner):
    """The public attributes of a module, class or object: parameters, or None for a value."""
    names = getattr(owner, "__all__", None) or [n for n in dir(owner) if not n.startswith("_")]
    kind = owner if inspect.ismodule(owner) or inspect.isclass(owner) else type(owner)
    found = {name: getattr(kind, name, None) for name in names}
    written_here = {
        name: x
        for name, x in found.items()
        if callable(x) and x is not jopes.Status and "jopes" in getattr(x, "__module__", "")
    }
    return {name: parameters(found[name]) if name in written_here else None for name in names}


def leaves(tree):
    return [[str(np.asarray(leaf).dtype), list(np.shape(leaf))] for leaf in jax.tree.leaves(tree)]


def flags():
    """For each command and flag: how many values it takes, and its default."""
    from jopes.cli.arguments import parse

    kind = argparse.ArgumentParser
    with mock.patch.object(kind, "parse_args", autospec=True, side_effect=kind.parse_args) as spy:
        parse(["demo"])
    root = spy.call_args.args[0]
    (commands,) = [a.choices for a in root._actions if isinstance(a, argparse._SubParsersAction)]
    return {
        command: {
            flag: [action.nargs, repr(action.default)]
            for action in parser._actions
            for flag in action.option_strings
        }
        for command, parser in {"": root, **commands}.items()
    }


def surface(states):
    made = results(states["vector"], states["peps"])
    owners = {"jopes": jopes, "examples": jopes.examples, "plot": jopes.plot}
    owners |= {"Explorer": jopes.Explorer(), **{kind: states[kind] for kind in KINDS}, **made}
    owners |= {f"measured {kind}": jopes.measure(states[kind]) for kind in ("mpo", "peps")}
    trees = {kind: states[kind] for kind in KINDS}
    trees |= {name: made[name] for name in ("cover", "above", "accuracy")}
    trees |= {name: made[name] for name in ("sample", "locate", "resample", "estimate", "top_k")}
    trees |= {name: distribution(states[kind], how) for name, (kind, how, _) in RUNS.items()}
    return {
        "members": {name: members(owner) for name, owner in owners.items()},
        "statuses": {status.name: [status.value, status.code] for status in jopes.Status},
        "leaves": {name: leaves(tree) for name, tree in trees.items()},
        "flags": flags(),
    }


def record(folder):
    rng = np.random.default_rng(0)
    states = {kind: reference.random_network(kind, rng, complex)[0] for kind in KINDS[:-1]}
    states["peps"] = reference.random_lattice(rng, 3, 2)
    states["matrix"] = reference.random_network("matrix", rng, float, (2, 3, 2))[0]
    states["single"] = reference.random_network("mps", rng, np.complex64, (2,) * 3)[0]
    for kind, state in states.items():
        jopes.save(folder / f"{kind}.npz", state)
    for name, (kind, options, cutoff) in (RUNS | TO_EPSILON).items():
        measured, path = distribution(states[kind], options), folder / f"run_{name}.npz"
        limit = {"epsilon": 0.4} if name in TO_EPSILON else {"max_outcomes": 7}
        jopes.explore(measured, jax.random.key(1), cutoff=cutoff, checkpoint=path, **limit)
    (folder / "states.pickle").write_bytes(pickle.dumps(jax.tree.map(np.asarray, states)))
    (folder / "answers.pickle").write_bytes(pickle.dumps(jax.tree.map(np.asarray, answers(states))))
    promised = surface(states)
    # What the page of the API does not name is private, with or without an underscore.
    documented = re.findall(r"[.`](\w+)", (Path(__file__).parents[2] / "docs/api.md").read_text())
    for owner, own in promised["members"].items():
        promised["members"][owner] = {name: own[name] for name in own if name in documented}
    lines = [
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in own.items()) + "\n}"
        for part, own in promised.items()
    ]
    (folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    record(Path(sys.argv[1]))
