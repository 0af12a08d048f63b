import numpy as np
import pytest

from benchmarks.reproduce.catalogue import run
from benchmarks.reproduce.matrix_file import read_matrix

MATRIX = [[2.5, -0.25], [-0.25, 10]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "2.5 -0.25\n-0.25 10",
        "# é\r\n2.5D0,-.25,\r\n\r\n-2.5e-1, 10,\r\n",
        "Mesurés\na;b\n2,5;-0,25\n-0,25;10\n;\n",
        '"","a","b"\n"a",2.5,-0.25\n"b",-0.25,10\n',
        ",0,1\n0,2.5,-0.25\n1,-0.25,10\n",
        "0\t1\n2.5\t-0.25\n-0.25\t10\n",
    ],
)
def test_matrices_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.csv"), MATRIX)


def test_a_matrix_saved_by_numpy(tmp_path):
    np.save(tmp_path / "a.npy", MATRIX)
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.npy"), MATRIX)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("5 2\n3 4", "symmetric"),
        ("5 2 3\n2 4 5", "square"),
        ("5 2 1\n2 n/a 1\n1 1 7", "line 2 has 'n/a'"),
        ("1,234;5\n5;2,000", "ambiguous"),
    ],
)
def test_doubtful_files_are_refused(text, message, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_matrix(tmp_path / "a.txt")


def test_an_experiment_writes_its_figure_and_computes_its_verdict(tmp_path):
    title, (claim,) = run("rescaling-5", tmp_path, None)
    assert "Figure 5" in title and claim.holds and claim.measured.startswith("-0.833, -0.166")
    assert (tmp_path / "rescaling-5.png").read_bytes().startswith(b"\x89PNG")
