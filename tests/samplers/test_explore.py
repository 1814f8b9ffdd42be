import os
import signal

import jax
import numpy as np
import pytest

import jopes
from jopes import Status, examples
from jopes.samplers.opes.driver import Driver
from tests.support import reference
from tests.support.explored import KEY, STATE, TABLE, check


@pytest.mark.parametrize(
    ("options", "status", "holds"),
    [
        ({}, Status.EXHAUSTED, lambda r: len(r) == 768),
        ({"epsilon": 0.05}, Status.EPSILON, lambda r: r.unexplored <= 0.05),
        ({"max_outcomes": 100}, Status.MAX_OUTCOMES, lambda r: len(r) == 100),
        ({"max_outcomes": 767}, Status.MAX_OUTCOMES, lambda r: len(r) == 767),
        ({"max_rounds": 2}, Status.MAX_ROUNDS, lambda r: len(r.history.draws) == 2),
        ({"max_rounds": 0}, Status.MAX_ROUNDS, lambda r: len(r) == 0),
        ({"max_bytes": 10_000}, Status.FULL, lambda r: 0 < len(r) < 768),
    ],
)
def test_stops_and_resumes(options, status, holds):
    result = jopes.explore(STATE, KEY, **options)
    assert result.status is status
    assert status.message in repr(result)
    assert holds(result)
    check(result)
    before = result.to_dict()
    resumed = jopes.explore(STATE, KEY, resume=result, epsilon=0)
    check(resumed)
    assert len(resumed) == 768
    assert result.to_dict() == before
    assert (np.diff(resumed.history.log_unexplored) < 0).all()


def test_intervals_of_a_partial_exploration():
    result = jopes.explore(STATE, KEY, max_outcomes=100)
    rights = reference.lookup(TABLE.cumsum().reshape(TABLE.shape), result.outcomes)
    np.testing.assert_allclose(result.intervals().T, [rights - result.probs, rights], atol=1e-13)


def test_a_key_gives_one_result():
    a, b, c = (
        jopes.explore(STATE, jax.random.key(k), max_outcomes=100).to_dict() for k in (1, 1, 2)
    )
    assert a == b != c


def test_table_grows_and_large_batches_share_prefixes():
    state = examples.random_mps(KEY, 18, 2, dtype=float)
    result = jopes.explore(state, KEY, max_outcomes=140_000)
    assert len(result) == 140_000
    check(result, reference.born(state))
    assert result.history.contractions[-1] < 0.5 * 18 * result.history.draws[-1]


def test_each_distinct_prefix_is_contracted_once():
    result = jopes.explore(STATE, KEY, max_rounds=1)
    prefixes = sum(len(np.unique(result.outcomes[:, :k], axis=0)) for k in range(1, 9))
    assert result.history.contractions[0] == 1 + prefixes


def test_ctrl_c_hands_back_the_finished_rounds(monkeypatch, request):
    # A shell starts its background jobs with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    run = Driver.run_round

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        return run(*arguments)

    monkeypatch.setattr(Driver, "run_round", interrupted)
    result = jopes.explore(STATE, KEY, batch_size=64)
    assert (result.status, len(result.history.draws)) == (Status.INTERRUPTED, 1)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    check(result)


def test_progress_goes_to_stderr_on_request(capsys):
    jopes.explore(STATE, KEY)
    assert capsys.readouterr() == ("", "")
    jopes.explore(STATE, KEY, progress=True)
    assert "768 outcomes, unexplored 0" in capsys.readouterr().err


def test_shots_from_the_result_alone():
    result = jopes.explore(STATE, KEY, max_outcomes=100)
    shots = result.sample(KEY, 20_000)
    known = np.zeros_like(TABLE)
    known[tuple(result.outcomes.T)] = result.probs
    reference.assert_law(known, shots.outcomes)
    assert shots.unexplored == result.unexplored
    assert sum(shots.to_dict().values()) == 20_000


def test_resuming_on_something_else_is_refused():
    result = jopes.explore(STATE, KEY, max_rounds=1)
    nudged = jax.tree.map(lambda x: x.at[3, 0, 0, 0].add(1e-9), STATE)
    for other in (
        nudged,
        jopes.measure(STATE, basis={0: "X"}),
        jopes.measure(STATE, sites=range(8)),
    ):
        with pytest.raises(ValueError, match="another state"):
            jopes.explore(other, KEY, resume=result)
    with pytest.raises(ValueError, match="cutoff"):
        jopes.explore(STATE, KEY, resume=result, cutoff=0)


@pytest.mark.parametrize(
    "options",
    [
        {"epsilon": -1},
        {"epsilon": 1},
        {"epsilon": np.nan},
        {"epsilon": "0.1"},
        {"max_outcomes": 0},
        {"max_outcomes": 1.5},
        {"max_rounds": -1},
        {"batch_size": 0},
        {"batch_size": 10**12},
        {"cutoff": 2},
        {"resume": "file.npz"},
        {"checkpoint_every": -1},
        {"mesh": 4},
        {"key": 0},
        {"key": jax.random.split(KEY)},
    ],
)
def test_senseless_arguments_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        jopes.explore(STATE, **{"key": KEY, **options})


def test_under_jit_it_points_to_explorer():
    with pytest.raises(TypeError, match="Explorer"):
        jax.jit(jopes.explore)(STATE, KEY)
