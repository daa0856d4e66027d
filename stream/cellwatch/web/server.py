"""The pages and their JSON API."""

import contextlib
import os
import socket
from collections.abc import AsyncIterator, Iterable

from aiohttp import web

from cellwatch.errors import CellwatchError
from cellwatch.verdict.words import words_script
from cellwatch.web.actions import Actions, action_routes
from cellwatch.web.fleet_view import SORTS, STATUSES, FleetView
from cellwatch.web.guard import MAX_BODY_BYTES, Handler, Refusal, guard, is_loopback, json_response
from cellwatch.web.history import History
from cellwatch.web.page import STATIC, plotly_script
from cellwatch.web.periods import history_routes
from cellwatch.web.planning.routes import planning_routes
from cellwatch.web.query import choice, count

_MAX_ROWS = 1000


def listen(address: str, *, or_any_port: bool = False) -> socket.socket:
    """Open HOST:PORT. Browsers that connect wait until the socket is served."""
    host, _, port = address.rpartition(":")
    host = host.strip("[]") or "127.0.0.1"
    if not (port.isdecimal() and int(port) < 65536):
        raise CellwatchError(f"'{address}' is not HOST:PORT, such as 127.0.0.1:8050")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, int(port)), family=family)
    except OSError as error:
        if or_any_port:
            return listen(f"{host}:0")
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise CellwatchError(f"cannot listen on {address}: {reason}. Set --http.") from error


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def check_exposure(listener: socket.socket, token: str) -> None:
    if not token and not is_loopback(listener.getsockname()[0]):
        listener.close()
        raise CellwatchError(
            "a dashboard that other machines can reach needs a token: "
            "set CELLWATCH_DASHBOARD_TOKEN, or give --token-file"
        )


@contextlib.asynccontextmanager
async def serving(
    view: FleetView,
    listener: socket.socket,
    token: str = "",
    *,
    history: History | None = None,
    actions: Actions | None = None,
    routes: Iterable[web.RouteDef] = (),
) -> AsyncIterator[None]:
    check_exposure(listener, token)
    app = build_app(view, token, history=history, actions=actions, routes=routes)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()


def build_app(
    view: FleetView,
    token: str = "",
    *,
    history: History | None = None,
    actions: Actions | None = None,
    routes: Iterable[web.RouteDef] = (),
) -> web.Application:
    """`routes` are the caller's own. They pass the same guard, and replace any of the same path."""

    async def fleet(request: web.Request) -> web.Response:
        return json_response(view.fleet() | {"history": history is not None})

    async def cells(request: web.Request) -> web.Response:
        page = view.page(
            request.query.get("search", ""),
            choice(request, "status", ("", *STATUSES)),
            choice(request, "sort", (*SORTS, *(f"-{name}" for name in SORTS))),
            count(request, "offset", 0, view.max_cells),
            count(request, "limit", 50, _MAX_ROWS),
            lone=choice(request, "lone", ("false", "true")) == "true",
        )
        return json_response(page)

    async def packs(request: web.Request) -> web.Response:
        offset = count(request, "offset", 0, view.max_cells)
        limit = count(request, "limit", _MAX_ROWS, _MAX_ROWS)
        return json_response(view.pack_page(offset, limit, request.query.get("search", "")))

    async def pack(request: web.Request) -> web.Response:
        if found := view.pack(request.query.get("id", "")):
            return json_response(found)
        raise Refusal(404, "no pack with this id has been seen")

    async def cell(request: web.Request) -> web.Response:
        # A query, since proxies and browsers rewrite paths, and an id may be "a/1" or "..".
        if found := view.cell(request.query.get("id", "")):
            return json_response(found)
        raise Refusal(404, "no cell with this id has been seen")

    async def alerts(request: web.Request) -> web.Response:
        return json_response(view.alerts(count(request, "limit", 50, _MAX_ROWS)))

    async def health(request: web.Request) -> web.Response:
        state = view.source["state"]
        return json_response({"state": state}, 200 if state == "live" else 503)

    async def words(request: web.Request) -> web.Response:
        return web.Response(text=words_script(), content_type="text/javascript")

    def file(path: os.PathLike[str]) -> Handler:
        async def send(request: web.Request) -> web.FileResponse:
            return web.FileResponse(os.fspath(path))

        return send

    own = [
        *(web.get(path, file(STATIC / "dashboard.html")) for path in ("/", "/pack", "/cell")),
        web.get("/static/plotly.min.js", file(plotly_script())),
        *(web.get(f"/static/{path.name}", file(path)) for path in STATIC.iterdir()),
        web.get("/static/words.js", words),
        web.get("/health", health),
        web.get("/api/v1/fleet", fleet),
        web.get("/api/v1/packs", packs),
        web.get("/api/v1/pack", pack),
        web.get("/api/v1/cells", cells),
        web.get("/api/v1/cell", cell),
        web.get("/api/v1/alerts", alerts),
        *history_routes(view, history),
        *planning_routes(view),
        *action_routes(view, actions),
    ]
    app = web.Application(middlewares=[guard(token)], client_max_size=MAX_BODY_BYTES)
    app.add_routes({(route.method, route.path): route for route in (*own, *routes)}.values())
    return app
