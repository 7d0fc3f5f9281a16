import pytest


@pytest.fixture
def undrawn(monkeypatch):
    """Leaves out the preview and the report, which take most of a tiny run's time."""
    for name in ("render_preview", "render_report"):
        monkeypatch.setattr(f"distrecon.pipeline.destinations.{name}", lambda *_: 1 / 0)
