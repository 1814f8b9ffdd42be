"""Writing a file loses nothing, and shows nothing to those who could not read it before."""

import io
import os
import stat
import zipfile

import numpy as np
import pytest

import jopes
from jopes import _writing
from jopes.results.outcomes import Listing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and /dev/fd")

RESULT = Listing(np.array([[0, 1]], np.int8), np.zeros(1), (2, 2))
CSV = "outcome,probability,log_probability\n|01>,1.0,0.0\n"


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture(autouse=True)
def usual_umask():
    inherited = os.umask(0o022)
    yield
    os.umask(inherited)


@pytest.mark.parametrize("opening", ["ab", "wb"], ids=[">>", ">"])
@pytest.mark.parametrize("linked", [False, True])
def test_an_open_file_is_written_where_it_stands(tmp_path, opening, linked):
    with open(tmp_path / "log", opening, buffering=0) as log:
        name = f"/dev/fd/{log.fileno()}"
        if linked:
            (tmp_path / "link.csv").symlink_to(name)
        log.write(b"before\n")
        RESULT.to_csv(tmp_path / "link.csv" if linked else name)
        log.write(b"after\n")
    assert (tmp_path / "log").read_text() == f"before\n{CSV}after\n"


def test_a_file_that_is_open_for_reading_is_refused(tmp_path):
    (tmp_path / "input").write_text("mine")
    with open(tmp_path / "input") as file, pytest.raises(OSError, match="not open for writing"):
        RESULT.to_csv(f"/dev/fd/{file.fileno()}")
    assert (tmp_path / "input").read_text() == "mine"


@pytest.mark.parametrize("name", ["/dev/stdout", "-"])
def test_stdout_keeps_its_order(capfd, name):
    print("before")
    RESULT.to_csv(name)
    print("after")
    assert capfd.readouterr().out == f"before\n{CSV}after\n"


def test_an_archive_survives_a_file_that_only_appends(tmp_path):
    with open(tmp_path / "state.npz", "ab") as file:
        jopes.save(f"/dev/fd/{file.fileno()}", jopes.examples.ghz(2))
    assert zipfile.ZipFile(io.BytesIO((tmp_path / "state.npz").read_bytes())).testzip() is None
    assert jopes.load(tmp_path / "state.npz").dims == (2, 2)


@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o664, 0o200], ids=oct)
def test_the_temporary_copy_is_never_more_readable_than_the_target(tmp_path, wanted):
    target = tmp_path / "private"
    target.touch()
    target.chmod(wanted)
    with _writing.replacing(target):
        (spare,) = tmp_path.glob(".private.*.tmp")
        assert mode(spare) & ~wanted == 0
    assert mode(target) == wanted and list(tmp_path.iterdir()) == [target]


def test_a_new_file_follows_the_umask(tmp_path):
    RESULT.to_csv(tmp_path / "new.csv")
    assert mode(tmp_path / "new.csv") == 0o644


@pytest.mark.parametrize("may_choose_group", [True, False])
def test_the_rights_of_one_group_do_not_pass_to_another(tmp_path, monkeypatch, may_choose_group):
    target = tmp_path / "shared.csv"
    target.touch(0o640)
    default = target.stat().st_gid
    others = [default + 1] if os.geteuid() == 0 else sorted(set(os.getgroups()) - {default})
    if not others:
        pytest.skip("this user is in one group only")
    os.chown(target, -1, others[0])
    if not may_choose_group:
        monkeypatch.setattr(os, "chown", refuse)
    RESULT.to_csv(target)
    expected = (others[0], 0o640) if may_choose_group else (default, 0o600)
    assert (target.stat().st_gid, mode(target)) == expected


def refuse(*_):
    raise PermissionError


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_kept_copy_takes_an_unused_name_and_stays_private(tmp_path, monkeypatch, hard_links):
    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    target, taken = tmp_path / "a.csv", tmp_path / "a.earlier-1.csv"
    taken.write_text("oldest")
    target.touch(0o600)
    target.write_text("old")
    kept = _writing.keep_copy(target)
    RESULT.to_csv(target)
    assert [path.read_text() for path in (taken, kept, target)] == ["oldest", "old", CSV]
    assert mode(kept) == mode(target) == 0o600
