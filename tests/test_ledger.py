"""The ledger's check can fail. CI runs the ledger itself with ``make ledger``."""

import pytest

from benchmarks import ledger
from benchmarks.ledger import Row

OLD = Row("bfgs", "norm 2", "STATIONARY", 1e-10, 100)


@pytest.mark.parametrize(
    ("change", "worse"),
    [
        ({}, False),
        ({"nfev": 135, "error": 1e-7}, False),
        ({"nfev": 136}, True),
        ({"error": 2e-7}, True),
        ({"error": float("nan")}, True),
        ({"status": "STALLED", "nfev": 1}, True),
        ({"status": "UNBOUNDED"}, True),
    ],
)
def test_margins(change, worse):
    assert ledger.is_worse(OLD._replace(**change), OLD) == worse


def test_a_count_that_grew_and_a_missing_row_are_reported(monkeypatch):
    names = "norm 2", "rosenbrock 2", "crescent 2"
    kept = {("bfgs", name): ledger.read()["bfgs", name] for name in names[:2]}
    kept["bfgs", names[0]] = OLD._replace(nfev=10)
    monkeypatch.setattr(ledger, "PROBLEMS", {name: ledger.PROBLEMS[name] for name in names})
    monkeypatch.setattr(ledger, "read", lambda: kept)
    lost = [line.split(":")[0] for line in ledger.losses("bfgs")]
    assert lost == ["bfgs on norm 2", "bfgs on crescent 2"]
