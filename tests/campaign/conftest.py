import pytest

from orpd_hybrid.report.comparison import publish


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """They cost more than these campaigns do, and tests/report has them."""
    monkeypatch.setattr(publish, "_drawings", lambda campaign, index: ())
