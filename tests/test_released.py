"""Programs and files made with a released jopes keep working."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jopes
from tests import reference, released

FOLDER = Path(__file__).parent / "data" / "released"
PROMISED = json.loads((FOLDER / "surface.json").read_text())
# The one default that has changed: the method of an entropy now follows from its order.
for name in ("entropy", "magic"):
    PROMISED["members"]["jopes"][name][4] = ["method", "KEYWORD_ONLY", "None"]


@pytest.fixture(scope="module")
def today():
    kinds = [*released.KINDS, "single"]
    return released.surface({kind: jopes.load(FOLDER / f"{kind}.npz") for kind in kinds})


def takes_the_same_calls(new, old):
    positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
    added = [p for p in new if p not in old]
    return (
        new[: len(positional)] == positional
        and all(p in new for p in old)
        and all(default is not None for _, _, default in added)
    )


def test_names_signatures_statuses_leaves_and_flags(today):
    for owner, members in PROMISED["members"].items():
        for name, old in members.items():
            new = today["members"][owner][name]
            assert new is None if old is None else takes_the_same_calls(new, old), (owner, name)
    assert PROMISED["statuses"].items() <= today["statuses"].items()
    assert PROMISED["leaves"] == today["leaves"]
    for command, flags in PROMISED["flags"].items():
        assert flags.items() <= today["flags"][command].items(), command


@pytest.mark.parametrize("kind", released.KINDS)
def test_states_open_whole(kind):
    state = jopes.load(FOLDER / f"{kind}.npz")
    tensors = [state.array] if isinstance(state, jopes.Dense) else state.tensors
    with np.load(FOLDER / f"{kind}.npz") as saved:
        np.testing.assert_array_equal(np.concatenate(tensors, axis=None), saved["entries"])


@pytest.mark.parametrize("name", released.RUNS)
def test_explorations_open_and_resume(name):
    kind, options, cutoff = released.RUNS[name]
    state, earlier = (jopes.load(FOLDER / f"{stem}.npz") for stem in (kind, f"run_{name}"))
    dense = np.asarray(state.to_dense())
    if options is None:
        table, rtol = reference.pauli_probabilities(dense), 1e-3
    else:
        if "povm" in options:
            options = {"povm": [options["povm"].get(site) for site in range(state.num_sites)]}
        rho = dense if state.mixed else np.outer(dense, dense.conj())
        table, rtol = reference.probabilities(rho, state.dims, **options)[0], 1e-10
    assert len(earlier) == 7

    measured = released.distribution(state, options)
    whole = jopes.explore(measured, jax.random.key(2), epsilon=0, resume=earlier)
    reference.assert_distinct(whole.outcomes)
    assert earlier.to_dict().keys() <= whole.to_dict().keys()
    assert whole.status == "exhausted"
    assert len(whole) == table.size or cutoff
    for result in (earlier, whole):
        np.testing.assert_allclose(result.probs, reference.lookup(table, result.outcomes), rtol)


def test_shortened_flags_keep_their_meaning(today):
    def starting(flags, start):
        return [start] if start in flags else [flag for flag in flags if flag.startswith(start)]

    for command, flags in PROMISED["flags"].items():
        for start in {flag[:length] for flag in flags for length in range(3, len(flag))}:
            if len(old := starting(flags, start)) == 1:
                (new,) = starting(today["flags"][command], start)
                assert new in (start, *old), (command, start)
