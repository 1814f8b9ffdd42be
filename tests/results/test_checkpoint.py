"""A checkpoint replaces only an earlier stage of its own run."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jopes
from jopes.results import checkpoint

STATE = jopes.Dense(np.arange(1.0, 9))


def explore(**options):
    return jopes.explore(STATE, jax.random.key(0), batch_size=1, **options)


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_each_earlier_run_is_kept():
    explore(max_outcomes=6, checkpoint="run.npz")
    for number, size in [(1, 4), (2, 2)]:
        with pytest.warns(UserWarning, match=f"kept as run.earlier-{number}.npz"):
            explore(max_outcomes=size, checkpoint="run.npz")
    sizes = {name: len(jopes.load(name)) for name in files()}
    assert sizes == {"run.earlier-1.npz": 6, "run.earlier-2.npz": 4, "run.npz": 2}


def test_a_run_that_goes_on_replaces_its_own_checkpoint():
    first = explore(max_rounds=1, checkpoint="run.npz")
    unsaved = explore(max_rounds=1, resume=first)
    explore(max_rounds=1, resume=unsaved, checkpoint="run.npz")
    explore(epsilon=0, resume=jopes.load("run.npz"), checkpoint="run.npz")
    assert list(files()) == ["run.npz"] and len(jopes.load("run.npz")) == 8


def test_resuming_an_earlier_stage_or_another_run_keeps_the_file():
    first = explore(max_rounds=1)
    later = explore(max_rounds=2, resume=first)
    for resume in (first, explore(epsilon=0)):
        jopes.save("run.npz", later)
        with pytest.warns(UserWarning, match="does not resume"):
            explore(max_rounds=0, resume=resume, checkpoint="run.npz")
    assert len(jopes.load("run.earlier-1.npz")) == len(jopes.load("run.earlier-2.npz")) == 6


def cut_off(name):
    jopes.save(name, explore(max_rounds=1))
    Path(name).write_bytes(Path(name).read_bytes()[:-40])


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda name: jopes.save(name, STATE), "holds a saved state"),
        (lambda name: np.savez(name, data=np.ones(2)), "no readable exploration"),
        (lambda name: Path(name).write_text("my thesis"), "no readable exploration"),
        (cut_off, "no readable exploration"),
    ],
    ids=["state", "numpy", "text", "cut off"],
)
def test_any_other_file_is_refused(write, words):
    write("mine.npz")
    before = files()
    with pytest.raises(FileExistsError, match=words):
        explore(checkpoint="mine.npz")
    assert files() == before


def test_an_empty_file_is_free():
    Path("run.npz").touch()  # as mktemp leaves it
    explore(checkpoint="run.npz")
    assert list(files()) == ["run.npz"] and len(jopes.load("run.npz")) == 8


def test_runs_that_die_before_their_first_checkpoint_leave_the_earlier_one_in_place():
    explore(checkpoint="run.npz")
    earlier = files()["run.npz"]
    for _ in range(2):
        with pytest.warns(UserWarning, match="kept as"):
            checkpoint.prepare("run.npz", None)
    assert files() == {"run.npz": earlier, "run.earlier-1.npz": earlier}
