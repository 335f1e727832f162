import pytest

from orpd_hybrid.report.comparison import figures


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """They cost more than these campaigns do, and tests/report has them."""
    monkeypatch.setattr(figures, "problem_drawings", lambda comparison, index: ())
    monkeypatch.setattr(figures, "rank_drawings", lambda comparison: ())
