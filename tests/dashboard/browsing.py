"""A dashboard in this process or another, and ways to look at its pages."""

import os
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager

import cv2
import numpy as np
import psutil
import uvicorn
from playwright.sync_api import expect

from reelwright.store import open_store
from reelwright_flows.dashboard.access import Access
from reelwright_flows.dashboard.app import create_app

# Longer than the time in which a page takes a key for a slip.
GLANCE_MS = 750


@contextmanager
def dashboard(dest, access=None):
    app = create_app(open_store(dest), access or Access())
    app.state.index.refresh()
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=1))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def serving(dest, *options, **environment):
    """The real command on a free port. Yields the address that it printed."""
    command = [sys.executable, "-m", "reelwright_flows", "dashboard", str(dest), "--port", "0", *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=os.environ | environment) as server:
        try:
            assert server.stderr
            line = server.stderr.readline()
            if not line.startswith("Open "):
                raise RuntimeError(line + server.stderr.read())
            yield line.split()[1], psutil.Process(server.pid)
        finally:
            server.terminate()


@contextmanager
def held_back(page, pattern):
    """Requests wait until the block ends, as on a slow line."""
    waiting, holding = [], True
    page.route(pattern, lambda route: waiting.append(route) if holding else route.continue_())
    yield
    holding = False
    for route in waiting:
        route.continue_()


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def rests_on(page, frame):
    expect(page.locator("#frame")).to_have_text(str(frame))
    expect(page.locator("#viewer")).to_have_attribute("data-showing", "still")


def canvas_pixels(page):
    return cv2.imdecode(np.frombuffer(page.locator("canvas").screenshot(), np.uint8), cv2.IMREAD_COLOR)
