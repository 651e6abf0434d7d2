import pytest

from wakeflow.catalogue.journal import steps
from wakeflow.catalogue.write import CatalogueWriter


@pytest.fixture
def writer(tmp_path):
    return CatalogueWriter(tmp_path / "catalogue")


@pytest.fixture
def at_step(monkeypatch):
    """``at_step(name, action)`` calls the action the first time that step is reached."""

    def arrange(name, action):
        waiting = [action]
        monkeypatch.setattr(steps, "reached", lambda step: step == name and waiting and waiting.pop()())

    return arrange
