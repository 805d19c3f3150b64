import pytest
from test_solving import solved

from lowrank_perron._reactions import solve


@pytest.fixture
def listed(monkeypatch):
    """Solve on the likely states, however small the box is."""

    def run(*arguments, **keywords):
        with monkeypatch.context() as patch:
            patch.setattr(solve, "_choose", lambda *_: solve.Method.LIKELY_STATES)
            return solved(*arguments, rank=1, **keywords)

    return run
