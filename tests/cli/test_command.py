import csv
from pathlib import Path

import numpy as np
import pytest

from jaxbfgs._cli import main


@pytest.fixture(autouse=True)
def cache_home(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    return folder


def test_a_users_function_is_summarized_saved_and_drawn(tmp_path, capsys):
    source = tmp_path / "my $_$.py"
    source.write_text(
        "import jax.numpy as jnp\ndef loss(x):\n    return jnp.abs(x - 2).sum() + 1\n"
    )
    run = ["trials", f"{source}:loss", "--dim", "2", "--trials", "20"]
    main([*run, "--save", str(tmp_path / "a.csv"), "--plot", str(tmp_path / "a.png")])
    assert "STATIONARY      20 (100.0%)" in capsys.readouterr().out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    with (tmp_path / "a.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert (
        ",".join(rows[0]) == "format_version,trial,status,fun,success,stationarity,nit,nfev,x0,x1"
    )
    np.testing.assert_allclose(
        [[float(row[k]) for k in ("fun", "x0", "x1")] for row in rows], [[1, 2, 2]] * 20, atol=1e-8
    )


@pytest.mark.parametrize("suffix", ["npz", "csv"])
@pytest.mark.parametrize(
    ("version", "problem", "least"),
    [
        (1, "chained-lq -n 3", -(8**0.5)),
        pytest.param(2, "hs71", 17.0140173, marks=pytest.mark.slow),
    ],
)
def test_saved_files_keep_their_released_formats(version, problem, least, suffix, tmp_path):
    name = f"trials-v{version}.{suffix}"

    def read(path):
        if path.suffix == ".csv":
            table = np.genfromtxt(path, None, delimiter=",", names=True, encoding="utf-8")
            return {field: table[field] for field in table.dtype.names}
        with np.load(path) as saved:
            return dict(saved)

    (tmp_path / name).write_text("old")
    main([*f"trials {problem} --trials 5 --force --save".split(), str(tmp_path / name)])
    new, old = read(tmp_path / name), read(Path(__file__).parents[1] / "released" / name)
    assert [(k, a.shape, a.dtype) for k, a in new.items()] == [
        (k, a.shape, a.dtype) for k, a in old.items()
    ]
    for field in ("format_version", "status", "success"):
        np.testing.assert_array_equal(new[field], old[field])
    np.testing.assert_allclose(new["fun"], least)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nothing", "built-in ones are"),
        ("missing.py:f", "no Python file"),
        ("f.py:g", "It defines: f"),
        ("f.py:f", "--dim 8"),
        ("f.py:f --dim 2", "fun must return a scalar"),
        ("norm --save kept.csv", "add --force"),
        ("norm --save nowhere/a.csv", "a folder that exists"),
        ("norm --plot a.gif", ".png"),
        ("hs71 --lower 1 2", "1 or 4 numbers"),
        ("hs71 --lower 6", "leave no value"),
        ("norm --constraint f.py:f 0 none", "two numbers"),
        ("norm --trials 0", "trials must be"),
        ("tilted-abs -n 3", "fixed dimension"),
        (f"norm --seed {10**23}", "--seed must be"),
        (f"norm --dim {10**12}", "--dim"),
        (f"norm --trials {10**23}", "trials"),
        ("leaves.py:f --dim 2", "failed to load: SystemExit"),
        ("f.py:leaves --dim 2", "called sys.exit(0)"),
    ],
)
def test_mistakes_end_with_a_message_and_lose_nothing(
    arguments, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f.py").write_text("import sys\nf, leaves = lambda x: x, lambda x: sys.exit(0)\n")
    (tmp_path / "leaves.py").write_text("import sys\nsys.exit(0)\n")
    (tmp_path / "kept.csv").write_text("kept")
    with pytest.raises(SystemExit) as stop:
        main(["trials", *arguments.split()])
    assert stop.value.code == 2 and message in capsys.readouterr().err
    assert (tmp_path / "kept.csv").read_text() == "kept"


@pytest.mark.slow
def test_compiled_code_is_kept_on_disk_unless_that_is_turned_off(python, tmp_path):
    (tmp_path / "file").touch()

    def run(home, *more):
        arguments = "-m", "jaxbfgs", "trials", "tilted-abs", "--trials", "3", *more
        process = python(*arguments, XDG_CACHE_HOME=str(home), JAXBFGS_CACHE="", quick=True)
        out, err = process.communicate(timeout=300)
        assert process.returncode == 0 and "STATIONARY" in out and err == ""
        return sorted(home.rglob("*.jaxbfgs"))

    assert run(tmp_path / "off", "--no-cache") == [] == run(tmp_path / "file")
    kept = run(tmp_path / "on")
    assert kept and run(tmp_path / "on") == kept


@pytest.mark.slow
def test_bounds_and_constraints_are_obeyed_and_saved_as_version_2(tmp_path, capsys):
    source = tmp_path / "model.py"
    source.write_text("def f(x):\n    return x.sum()\ndef g(x):\n    return x @ x\n")
    run = ["trials", f"{source}:f", "-n", "2", "--trials", "5", "--lower", "-6e-1", "-inf"]
    run += ["--constraint", f"{source}:g", "-inf", "1", "--save"]
    for name in ("a.csv", "a.npz"):
        main([*run, str(tmp_path / name)])
    assert "feasible          5 (100.0%)" in capsys.readouterr().out
    table = np.genfromtxt(tmp_path / "a.csv", None, delimiter=",", names=True, encoding="utf-8")
    assert table.dtype.names[-5:] == ("feasible", "violation", "x0", "x1", "multipliers0")
    with np.load(tmp_path / "a.npz") as saved:
        assert (
            saved["format_version"] == table["format_version"][0] == 2 and saved["feasible"].all()
        )
        np.testing.assert_allclose(saved["x"], [[-0.6, -0.8]] * 5, atol=1e-8)
        # The manual promises four digits of each multiplier.
        np.testing.assert_allclose(saved["multipliers"], [[1 / 1.6]] * 5, rtol=1e-4)
        assert np.median(saved["multipliers"]) == pytest.approx(1 / 1.6, abs=1e-6)
        np.testing.assert_array_equal(saved["multipliers"][:, 0], table["multipliers0"])
