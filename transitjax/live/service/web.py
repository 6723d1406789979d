"""The service's face: advice, health, the dispatcher's page and a shift's."""

import asyncio
import contextlib
import datetime as dt
import ipaddress
import logging
import re
import socket
import uuid
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import uvicorn
from fastapi import FastAPI, Request
from fastapi.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response

from transitjax.errors import InputError
from transitjax.live.advice.rows import Row
from transitjax.live.desk.shift import shift
from transitjax.live.service.polling import Service, logger
from transitjax.live.service.writes import Guard, add_writes
from transitjax.live.tracking.silence import route_of
from transitjax.study.statistics import show

# Seconds for which a mark goes with its order, and for which it is listed once the order has gone.
_MARKS_KEPT_S, _MARKS_LISTED_S = 2 * 3600, 600
_HEADERS = {
    # A cached answer would be advice that has outlived its withdrawal.
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
}
_PAGE = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("page", "parts", "orders", "incidents", "strips")},
}


def make_app(service: Service, title: str, hosts: Sequence[str] = (), *, observer_port: int | None = None) -> FastAPI:
    """`hosts` are the names that it answers to, besides those of loopback. On the `observer_port`, it only reads."""
    app = FastAPI(openapi_url=None)
    names = {"localhost", *map(_host_name, hosts)}
    guard = Guard(observer_port, lambda host: _is_ours(_host_name(host), names))
    add_writes(app, service, guard)

    @app.middleware("http")
    async def check_host(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        # Any web page could otherwise read the service, by pointing a name of its own at this machine.
        if _is_ours(_host_name(request.headers.get("host", "localhost")), names):
            return await answer(request)
        return PlainTextResponse("This service does not go by that name; start it with --allow-host.", 400, _HEADERS)

    def add_file(route: str, name: str, kind: str) -> None:
        content = (files(__package__) / "page" / name).read_bytes()
        app.get(route)(lambda: Response(content, media_type=kind, headers=_HEADERS))

    for route, (name, kind) in _PAGE.items():
        add_file(route, name, kind)

    @app.get("/advice")
    async def advice() -> Response:
        return JSONResponse(service.advice().to_dict(), headers=_HEADERS)

    @app.get("/health")
    async def health() -> Response:
        health = service.health()
        return JSONResponse(health, 200 if health["status"] in ("ok", "watching") else 503, _HEADERS)

    scenario, lines = service.adviser.scenario, _lines(service)
    layout = {
        "id": uuid.uuid4().hex,
        "title": title,
        "timezone": scenario.timezone or "UTC",
        "speeds": service.adviser.dispatcher.orders_speed,
        "shortest_hold_s": scenario.control.min_hold_s,
        "lines": lines,
    }

    @app.get("/layout.json")
    async def fixed(request: Request) -> Response:
        return JSONResponse(layout | {"key": guard.key_for(request)}, headers=_HEADERS)

    @app.get("/shift")
    def shift_page(request: Request) -> Response:
        return _shift_page(service, title, request.query_params)

    @app.get("/board.json")
    def board() -> Response:
        advice, now = service.advice(), service.clock()
        shown = {row["order"] for row in advice.advice}
        marks = service.orders.marked_since(now - _MARKS_KEPT_S)
        state = {
            "layout": layout["id"],
            "now": now,
            "health": service.health(),
            **{name: getattr(advice, name) for name in ("buses", "lines", "vehicles", "alerts")},
            "marks": [row for row in marks if row["id"] in shown or row["marked_at"] > now - _MARKS_LISTED_S],
            "incidents": service.incidents.rows(now),
        }
        return JSONResponse(advice.to_dict() | state, headers=_HEADERS)

    @app.get("/page.json")
    async def everything() -> Response:
        """A released route: the layout and the board in one, with each bus's place as a share of its line."""
        advice = service.advice()
        buses: list[list[Row]] = [[] for _ in lines] if advice.buses else []
        for bus in advice.buses:
            shares = [stop["along"] for stop in lines[bus["line"]]["stops"]]
            buses[bus["line"]].append(bus | {"along": np.interp(bus["along"], range(len(shares)), shares)})
        state = {"title": title, "lines": lines, "buses": buses, "feed_age_s": service.health()["feed_age_s"]}
        return JSONResponse(advice.to_dict() | state, headers=_HEADERS)

    return app


def _shift_page(service: Service, title: str, asked: Mapping[str, str]) -> Response:
    today = dt.datetime.fromtimestamp(service.clock(), service.orders.zone).date()
    try:
        day = dt.date.fromisoformat(asked.get("day") or today.isoformat())
        first_hour, end_hour = int(asked.get("from") or 0), int(asked.get("to") or 24)
        if not (0 <= first_hour < end_hour <= 24 and 1970 < day.year < 3000):
            raise ValueError(day)
    except ValueError:
        return PlainTextResponse(
            "Give a day like 2026-03-03, and hours from 0 to 24, the first before the last.", 400, _HEADERS
        )
    template = jinja2.Template((files(__package__) / "page" / "shift.html").read_text("utf-8"), autoescape=True)
    asked_for = {"title": title, "day": day, "first_hour": first_hour, "end_hour": end_hour}
    return HTMLResponse(
        template.render(**asked_for, **shift(service.orders, day, first_hour, end_hour), show=show), headers=_HEADERS
    )


def _host_name(host: str) -> str:
    """Without its port and brackets."""
    name = host.strip().lower()
    return (name.rpartition(":")[0] if re.fullmatch(r"(\[.*\]|[^:]*):[0-9]*", name) else name).strip("[]").rstrip(".")


def _is_ours(name: str, names: set[str]) -> bool:
    """A service that listens on every interface goes by any address, and by the machine's name."""
    everywhere = not names.isdisjoint({"0.0.0.0", "::", ""})
    try:
        return name in names or ipaddress.ip_address(name).is_loopback or everywhere
    except ValueError:
        return everywhere and name == socket.gethostname().lower()


def _lines(service: Service) -> list[Row]:
    """Stops are spaced by scheduled time, so that even headways look even."""
    arrivals = np.asarray(service.adviser.room.network.stops.all.arrival, float)
    return [
        {
            "line": line.line,
            "route": route_of(line),
            "name": line.name or f"Line {line.line}",
            "headway_s": line.headway_s,
            "stops": [
                {
                    "id": stop.stop,
                    "place": stop.place,
                    "name": stop.name or stop.stop,
                    "timepoint": stop.timepoint,
                    "along": time / times[len(line.stops) - 1],
                }
                for stop, time in zip(line.stops, times, strict=False)
            ],
        }
        for line, times in zip(service.adviser.scenario.lines, arrivals, strict=False)
    ]


def listen(host: str, port: int) -> tuple[socket.socket, str]:
    """A listening socket and its address. Port 0 takes any that is free."""
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError) as error:
        fault = getattr(error, "strerror", None) or error
        raise InputError(f"cannot listen on {host}, port {port}: {fault}; choose another --host or --port") from None
    return listener, f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"


async def serve_while(work: Coroutine[Any, Any, None], app: FastAPI, *listeners: socket.socket) -> None:
    """Answer requests until the work ends or fails, or the process is told to stop."""
    # Uvicorn's own logging set-up would close every log handler in the process.
    config = uvicorn.Config(app, log_config=None, log_level="warning", lifespan="off", timeout_graceful_shutdown=2)
    server = uvicorn.Server(config)
    working = asyncio.create_task(work)
    working.add_done_callback(lambda _: setattr(server, "should_exit", True))
    try:
        await server.serve(list(listeners))
    finally:
        working.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await working


def run(work: Coroutine[Any, Any, None], app: FastAPI, listeners: Sequence[socket.socket], address: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.info("the page is at %s; compiling the controller", address)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            asyncio.run(serve_while(work, app, *listeners))
    finally:
        logger.removeHandler(handler)
