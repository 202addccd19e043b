import pytest

from gpytorch_het.design.state import DesignState


@pytest.fixture
def no_fits(monkeypatch):
    """The record needs no model, so designs only fill space."""
    monkeypatch.setattr(DesignState, "fit", lambda *_: None)
    monkeypatch.setattr(
        "gpytorch_het.design.planning.planner.Planner.is_filling_space", lambda *_: True
    )
