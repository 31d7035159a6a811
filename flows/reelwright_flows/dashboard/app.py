"""The web application: its parts put together, and its errors put into words."""

from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from reelwright.errors import ReelwrightError, UsageError
from reelwright.store import Store
from reelwright_flows.dashboard import actions, pages, pictures, repairs
from reelwright_flows.dashboard.access import Access, guard
from reelwright_flows.dashboard.index import LogIndex
from reelwright_flows.dashboard.queries import NotFoundError
from reelwright_flows.dashboard.remaking import Remaking
from reelwright_flows.dashboard.rendering import render

_STATUSES: dict[type, int] = {NotFoundError: 404, UsageError: 400}
_TITLES = {400: "That address is not right", 404: "Not found", 503: "That could not be done"}


def create_app(store: Store, access: Access) -> FastAPI:
    app = FastAPI(openapi_url=None, docs_url=None, redoc_url=None)
    app.state.access = access
    app.state.index = LogIndex(store)
    app.state.remaking = Remaking(app.state.index)
    app.middleware("http")(guard)
    for module in (pages, pictures, actions, repairs):
        app.include_router(module.router)
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    app.get("/health")(lambda: {"ready": app.state.index.ready})
    for kind in (ReelwrightError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, _explain)
    return app


def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        status, message = 400, f"{first['loc'][-1]}: {first['msg']}."
    elif isinstance(error, HTTPException):
        status, message = error.status_code, "There is no such page." if error.status_code == 404 else error.detail
    else:
        status, message = _STATUSES.get(type(error), 503), str(error)
    if "text/html" not in request.headers.get("accept", ""):
        return JSONResponse({"error": message.encode(errors="replace").decode()}, status)
    return HTMLResponse(render("error.html", title=_TITLES.get(status, "Refused"), message=message), status)
