import pytest
from fastapi.testclient import TestClient

from reelwright.store import open_store
from reelwright_flows.dashboard.access import Access
from reelwright_flows.dashboard.app import create_app
from tests.dashboard.archive import fill


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def dest(tmp_path):
    fill(tmp_path / "restored")
    return tmp_path / "restored"


@pytest.fixture
def connect():
    def connect(dest, access=None):
        app = create_app(open_store(dest), access or Access())
        app.state.index.refresh()
        return TestClient(app, base_url="http://localhost:8750", headers={"Accept": "text/html"})

    return connect


@pytest.fixture
def client(connect, dest):
    return connect(dest)


@pytest.fixture
def index(client):
    return client.app.state.index
