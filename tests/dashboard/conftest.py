import re
import shutil
from contextlib import ExitStack

import pytest
from fastapi.testclient import TestClient
from playwright.sync_api import expect, sync_playwright

from reelwright.store import open_store
from reelwright_flows.dashboard.access import Access
from reelwright_flows.dashboard.app import create_app
from tests.dashboard.archive import fill

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 60_000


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


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need Chromium on PATH"
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def open_page(browser):
    """Its pages fail the test on any console error but a refusal, and on any request that leaves the dashboard."""
    faults = []

    def note(message):
        if message.type == "error" and not re.search("status of 40[19]", message.text):
            faults.append(message.text)

    def open_page(address, **options):
        options = {"viewport": {"width": 1100, "height": 700}} | options
        page = contexts.enter_context(browser.new_context(base_url=address, **options)).new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.on("console", note)
        page.on("pageerror", faults.append)
        own = (address, "blob:", "data:", "file:")
        page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
        return page

    with ExitStack() as contexts:
        yield open_page
    assert faults == []
