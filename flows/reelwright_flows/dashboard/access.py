"""Who may use the dashboard, and what a browser may do with its pages."""

import ipaddress
import re
import secrets
import socket
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from urllib.parse import parse_qs, urlencode

from fastapi import Request, Response
from fastapi.responses import PlainTextResponse, RedirectResponse

from reelwright.errors import UsageError
from reelwright_flows.dashboard.rendering import link, render

TOKEN_VARIABLE = "REELWRIGHT_DASHBOARD_TOKEN"
SHORTEST_TOKEN = 16
COOKIE = "reelwright_token"
SIGN_IN = "/sign-in"
# Bytes. The largest thing that a page sends is a film's name.
LARGEST_BODY = 16_384
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "style-src-attr 'unsafe-inline'; img-src 'self' data: blob:; media-src blob:; connect-src 'self'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


@dataclass(frozen=True)
class Access:
    token: str | None = None
    names: frozenset[str] = frozenset()
    """Host names that it answers to, beside localhost and addresses."""

    def knows(self, host: str) -> bool:
        """Another site can point its own name at this machine and so read the pages; it cannot do so to an address."""
        found = re.fullmatch(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d+)?", host.lower())
        name = found[1] or found[2] if found else ""
        return name in self.names or is_loopback(name) or (self.token is not None and _address(name) is not None)

    def admits(self, token: str | None) -> bool:
        return self.token is None or secrets.compare_digest((token or "").encode(errors="replace"), self.token.encode())


def access_for(host: str, allowed_names: Iterable[str], token: str | None) -> Access:
    """A token is made up where one is needed and none was given. Another name means a proxy, so it needs one too."""
    names = {name.lower() for name in allowed_names}
    if token and not re.fullmatch(rf"[!-~]{{{SHORTEST_TOKEN},}}", token):
        raise UsageError(f"{TOKEN_VARIABLE} must be {SHORTEST_TOKEN} or more ASCII characters without spaces.")
    if is_loopback(host) and not names:
        return Access(token or None)
    return Access(token or secrets.token_urlsafe(24), frozenset({*names, host.lower(), socket.gethostname().lower()}))


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host.lower() == "localhost"


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


async def guard(request: Request, proceed: Callable[[Request], Awaitable[Response]]) -> Response:
    access: Access = request.app.state.access
    response = _refusal(request, access) or await _challenge(request, access) or await proceed(request)
    response.headers.update(HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")
    return response


def _refusal(request: Request, access: Access) -> Response | None:
    host, origin = request.headers.get("host", ""), request.headers.get("origin")
    if not access.knows(host):
        return PlainTextResponse("Unknown host name. Start the dashboard with --allow-host NAME to use it.", 400)
    foreign = request.headers.get("sec-fetch-site") in ("cross-site", "same-site")
    followed_link = request.method == "GET" and request.headers.get("sec-fetch-dest") == "document"
    if (foreign and not followed_link) or origin not in (None, f"http://{host}", f"https://{host}"):
        return PlainTextResponse("Requests from other sites are refused.", 403)
    length = request.headers.get("content-length", "0")
    if "transfer-encoding" in request.headers or not length.isdecimal() or int(length) > LARGEST_BODY:
        return PlainTextResponse(f"A request must state its length, which is at most {LARGEST_BODY} bytes.", 413)
    return None


async def _challenge(request: Request, access: Access) -> Response | None:
    """What to answer in place of the page, unless the request carries the token."""
    path = request.scope["path"]
    if access.token is None or path == "/health" or path.startswith("/static/"):
        return None
    offered = request.query_params.get("token")
    if path == SIGN_IN and request.method == "POST":
        offered = parse_qs((await request.body()).decode(errors="replace")).get("token", [""])[0].strip()
    if offered is not None and access.admits(offered):
        welcome = RedirectResponse(_wanted(request), 303)
        welcome.set_cookie(COOKIE, access.token, httponly=True, secure=request.url.scheme == "https")
        return welcome
    bearer = request.headers.get("authorization", "").removeprefix("Bearer ")
    if access.admits(request.cookies.get(COOKIE)) or access.admits(bearer):
        return None
    page = render(
        "sign_in.html", wrong=offered is not None, action=link(SIGN_IN, next=_wanted(request)), variable=TOKEN_VARIABLE
    )
    return Response(page, 401, {"WWW-Authenticate": "Bearer"}, "text/html")


def _wanted(request: Request) -> str:
    """The page of this dashboard that signing in leads to."""
    query = urlencode([pair for pair in request.query_params.multi_items() if pair[0] != "token"])
    path = request.scope["path"]
    address = request.query_params.get("next", "") if path == SIGN_IN else f"{path}?{query}".rstrip("?")
    return address if re.fullmatch(r"/[a-z.]*(\?.*)?", address) else "/"
