"""The service's read-only face: advice, health and the dispatcher's page."""

import asyncio
import contextlib
import ipaddress
import logging
import re
import socket
import uuid
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from importlib.resources import files
from typing import Any

import numpy as np
import uvicorn
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse, PlainTextResponse, Response

from transitjax.errors import InputError
from transitjax.live.advice.rows import Row
from transitjax.live.service.polling import Service, logger

_HEADERS = {
    # A cached answer would be advice that has outlived its withdrawal.
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:",
    "X-Content-Type-Options": "nosniff",
}
_PAGE = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("page", "parts", "orders", "strips")},
}


def make_app(service: Service, title: str, hosts: Sequence[str] = ()) -> FastAPI:
    """`hosts` are the names that it answers to, besides those of loopback."""
    app = FastAPI(openapi_url=None)
    names = {"localhost", *map(_host_name, hosts)}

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
        return JSONResponse(health, 200 if health["status"] == "ok" else 503, _HEADERS)

    scenario, lines = service.adviser.scenario, _lines(service)
    layout = {
        "id": uuid.uuid4().hex,
        "title": title,
        "timezone": scenario.timezone or "UTC",
        "speeds": service.adviser.dispatcher.orders_speed,
        "lines": lines,
    }
    app.get("/layout.json")(lambda: JSONResponse(layout, headers=_HEADERS))

    @app.get("/board.json")
    async def board() -> Response:
        advice = service.advice()
        state = {"layout": layout["id"], "now": service.clock(), "buses": advice.buses, "health": service.health()}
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
            # An imported line's name begins with its route's public one.
            "route": (line.name or "").partition(": ")[0]
            if line.route_id and ": " in (line.name or "")
            else line.route_id or line.line,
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


async def serve_while(work: Coroutine[Any, Any, None], app: FastAPI, listener: socket.socket) -> None:
    """Answer requests until the work ends or fails, or the process is told to stop."""
    # Uvicorn's own logging set-up would close every log handler in the process.
    config = uvicorn.Config(app, log_config=None, log_level="warning", lifespan="off", timeout_graceful_shutdown=2)
    server = uvicorn.Server(config)
    working = asyncio.create_task(work)
    working.add_done_callback(lambda _: setattr(server, "should_exit", True))
    try:
        await server.serve([listener])
    finally:
        working.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await working


def run(work: Coroutine[Any, Any, None], app: FastAPI, listener: socket.socket, address: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.info("the page is at %s; compiling the controller", address)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            asyncio.run(serve_while(work, app, listener))
    finally:
        logger.removeHandler(handler)
