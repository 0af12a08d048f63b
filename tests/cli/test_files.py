"""The command loses no work, and replaces no file that it was not told to."""

import errno
import os
import signal
import sys
import tempfile

import numpy as np
import pytest

from jaxbfgs import Status
from jaxbfgs._cli import command, export, files, main

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files and signals")
RUN = "trials chained-lq -n 3 --trials 5 --no-cache --save".split()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "_exit", sys.exit)


def is_whole(path):
    with np.load(path) as saved:
        return saved["success"].tolist() == [True] * 5


def test_the_longest_name_is_saved_and_a_longer_one_refused_before_the_run(tmp_path, capsys):
    main([*RUN, name := "é" * 125 + "a.npz"])
    assert is_whole(name) and os.listdir() == [name]
    os.mkfifo("pipe.npz")
    for bad in ("a" + name, "pipe.npz"):
        with pytest.raises(SystemExit, match="2"):
            main([*RUN, bad, "--force", "--trials", "0"])
        assert "cannot write there" in capsys.readouterr().err


def test_a_file_that_appears_during_the_run_survives_beside_ours(tmp_path, monkeypatch, capsys):
    run = command.random_trials

    def racing(*args, **options):
        (tmp_path / "a.npz").write_text("theirs")
        return run(*args, **options)

    monkeypatch.setattr(command, "random_trials", racing)
    main([*RUN, "a.npz"])
    assert (tmp_path / "a.npz").read_text() == "theirs" and is_whole("a-1.npz")
    assert "a-1.npz, as a.npz appeared during the run" in capsys.readouterr().out


def test_force_keeps_a_link_and_a_mode_and_a_new_file_has_the_usual_one(tmp_path):
    (real := tmp_path / "real").write_text("old")
    usual = real.stat().st_mode
    real.chmod(0o600)
    os.symlink("real", "a.npz")
    main([*RUN, "a.npz", "--force"])
    main([*RUN, "b.npz"])
    assert os.path.islink("a.npz") and is_whole(real) and real.stat().st_mode & 0o777 == 0o600
    assert os.stat("b.npz").st_mode == usual


def test_a_full_disk_keeps_the_old_file_and_the_results_go_elsewhere(tmp_path, monkeypatch):
    def fill(path):
        path.write_text("new")
        if path.parent == tmp_path:
            raise OSError(errno.ENOSPC, "No space left on device")

    (old := tmp_path / "a.csv").write_text("old")
    (tmp_path / "spare").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "spare"))
    written, reason = files.write(old, fill, force=True)
    assert (old.read_text(), written.read_text()) == ("old", "new") and "No space" in reason
    assert sorted(os.listdir()) == ["a.csv", "spare"]


@pytest.mark.parametrize(("signals", "left"), [(1, ["a.npz"]), (2, [])])
def test_a_signal_waits_for_the_file_and_a_second_leaves_nothing(signals, left, monkeypatch):
    save = export.save

    def signalled(*args):
        for _ in range(signals):
            signal.raise_signal(signal.SIGTERM)
        save(*args)

    monkeypatch.setattr(export, "save", signalled)
    with pytest.raises(SystemExit, match="143"):
        main([*RUN, "a.npz"])
    assert os.listdir() == left and all(map(is_whole, left))


def test_a_closed_output_loses_nothing(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", closed)
        main([*RUN, "a.npz"])
    assert is_whole("a.npz")


SLOW = """
import signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
from jaxbfgs._batch import chunks
from jaxbfgs._cli import main
inputs = chunks._Chunks.inputs
def slow(self, chunk):
    if chunk.start > 5000:
        print("under way", flush=True)
        time.sleep(600)
    return inputs(self, chunk)
chunks._Chunks.inputs = slow
main(sys.argv[1:])
"""


def test_ctrl_c_saves_the_finished_trials(python):
    process = python("-c", SLOW, *RUN, "a.npz", "--trials", "9000", quick=True)
    assert process.stdout.readline().startswith("under way")
    process.send_signal(signal.SIGINT)
    assert "interrupted" in process.communicate(timeout=60)[1] and process.returncode == 130
    with np.load("a.npz") as saved:
        done = saved["status"] != Status.STOPPED
        assert 0 < done.sum() < len(done) == 9000 and (saved["success"] == done).all()
        np.testing.assert_allclose(saved["fun"][done], -2 * 2**0.5)
