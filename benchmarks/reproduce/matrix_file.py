"""Reading a symmetric matrix from .npy, or from text as people and spreadsheets save it."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")  # but not a spreadsheet's #DIV/0!
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
Rows = list[tuple[int, list[str]]]


def read_matrix(path: Path) -> np.ndarray:
    """The matrix in ``path``. Titles, comments, a header row and columns of labels are skipped."""
    matrix = np.load(path) if path.suffix.lower() == ".npy" else _parse(_decode(path.read_bytes()))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "iuf":
        raise ValueError(
            f"it holds {matrix.dtype} of shape {matrix.shape}; save a square matrix of numbers"
        )
    if not np.allclose(matrix, matrix.T, rtol=0, atol=1e-6 * np.abs(matrix).max()):
        raise ValueError("the matrix is not finite and symmetric; save the whole covariance matrix")
    return matrix.astype(float)


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    # Only labels can suffer from a legacy code page, and they are skipped.
    return raw.decode(encoding, errors="replace").replace("−", "-").replace("\x1a", "")


def _split(text: str) -> Rows:
    """The numbered lines as cells, split at the delimiter that gives the most numbers."""
    lines = [(k, line) for k, line in enumerate(text.splitlines(), 1) if not _COMMENT.match(line)]

    def cells(line: str, delimiter: str) -> list[str]:
        parts = (
            line.split()
            if delimiter == " "
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
        parts = [part.strip().strip("\"'") for part in parts]
        while parts and not parts[-1]:
            parts.pop()
        return parts

    def score(rows: Rows) -> int:
        return sum(1 if _NUMBER.fullmatch(cell) else -1 for _, row in rows for cell in row if cell)

    splits = ([(k, cells(line, delimiter)) for k, line in lines] for delimiter in "\t; ,|")
    return [(k, row) for k, row in max(splits, key=score) if row]


def _parse(text: str) -> np.ndarray:
    rows = _split(text)
    used = {i for _, row in rows for i, cell in enumerate(row) if _NUMBER.fullmatch(cell)}
    rows = [(k, [cell for i, cell in enumerate(row) if i in used] or [""]) for k, row in rows]
    numeric = [index for index, (_, row) in enumerate(rows) if _NUMBER.fullmatch(row[-1])]
    if not numeric:
        raise ValueError("it has no rows of numbers; save the matrix as text, CSV or .npy")
    rows = rows[numeric[0] : numeric[-1] + 1]
    while len(rows) > 1 and 2 * len(rows[0][1]) < len(rows[-1][1]):  # a title that ends in a number
        rows = rows[1:]
    while all(len(row) > 1 and not _NUMBER.fullmatch(row[0]) for _, row in rows):
        rows = [(k, row[1:]) for k, row in rows]
    # Rows and columns may be labelled 0, 1, 2, ... or 1, 2, 3, ...
    if len(rows) > 2 and _counts([cell for cell in rows[0][1] if cell], len(rows) - 1):
        rows = rows[1:]
    if len(rows[-1][1]) == len(rows) + 1 and _counts([row[0] for _, row in rows], len(rows)):
        rows = [(k, row[1:]) for k, row in rows]

    for k, row in rows:
        if len(row) != len(rows[-1][1]):
            raise ValueError(
                f"line {k} has {len(row)} entries and the last row {len(rows[-1][1])}; make them equal"
            )
        if wrong := [cell for cell in row if not _NUMBER.fullmatch(cell)]:
            raise ValueError(
                f"line {k} has {wrong[0]!r}; write plain numbers, with no thousands separators"
            )
    commas = [(k, cell) for k, row in rows for cell in row if "," in cell]
    if commas and (
        all(_THOUSANDS.fullmatch(c) for _, c in commas)
        or any("." in c for _, row in rows for c in row)
    ):
        raise ValueError(
            f"line {commas[0][0]} has {commas[0][1]!r}, which is ambiguous; "
            "use decimal points and no thousands separators"
        )
    return np.array(
        [[float(re.sub("[dD]", "e", cell.replace(",", "."))) for cell in row] for _, row in rows]
    )


def _counts(cells: list[str], length: int) -> bool:
    return any(cells == [str(first + k) for k in range(length)] for first in (0, 1))
