import pytest

from reelwright.media.ffv1 import slicing


@pytest.fixture(autouse=True)
def on_any_processor(monkeypatch):
    monkeypatch.setattr(slicing, "WORTHWHILE", True)
