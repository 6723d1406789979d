"""The few things that a dispatcher's page may change, and the guard that keeps other sites and observers from them."""

import asyncio
import json
import secrets
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse, Response

from transitjax.live.desk.log import MARKS, LogError
from transitjax.live.service.polling import Service

KEY_HEADER = "x-transitjax-key"
_MOST_BYTES = 4096


class Guard:
    """Another site can make a browser send a request, but cannot read the key, nor send a header of its own with it."""

    def __init__(self, observer_port: int | None, is_ours: Callable[[str], bool]) -> None:
        self._key, self._observer_port, self._is_ours = secrets.token_urlsafe(), observer_port, is_ours

    def key_for(self, request: Request) -> str | None:
        """An observer gets none."""
        return None if (request.scope.get("server") or (None, -1))[1] == self._observer_port else self._key

    def refusal(self, request: Request) -> str | None:
        origin, key = request.headers.get("origin"), request.headers.get(KEY_HEADER, "")
        if self.key_for(request) is None:
            return "this address only reads"
        if request.headers.get("sec-fetch-site", "same-origin") != "same-origin" or (origin and not self._owns(origin)):
            return "it came from another site"
        if not secrets.compare_digest(key.encode(), self._key.encode()):
            return "the service has been started again; try once more"
        return None

    def _owns(self, origin: str) -> bool:
        try:
            return self._is_ours(urlsplit(origin).netloc or "null")
        except ValueError:
            return False


async def _fields(request: Request, names: tuple[str, ...]) -> list[Any] | None:
    body = bytearray()
    async for chunk in request.stream():
        if len(body := body + chunk) > _MOST_BYTES:
            return None
    try:
        given = json.loads(body)
        values = [given[name] for name in names]
        return values if all(each is None or each.encode() for each in values) and values[0] else None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None


def add_writes(app: FastAPI, service: Service, guard: Guard) -> None:
    def add(route: str, names: tuple[str, ...], change: Callable[..., bool], *, gone: str) -> None:
        async def answer(request: Request) -> Response:
            if refusal := guard.refusal(request):
                return JSONResponse({"error": refusal}, 403)
            if (values := await _fields(request, names)) is None or (route == "/marks" and values[1] not in MARKS):
                return JSONResponse({"error": f"send JSON with the text of {' and '.join(names)}"}, 400)
            try:
                is_done = await asyncio.to_thread(change, *values)
            except LogError as error:
                return JSONResponse({"error": str(error)}, 503)
            return JSONResponse({"error": None}) if is_done else JSONResponse({"error": gone}, 409)

        app.post(route)(answer)

    def decide(incident: str, response: str) -> bool:
        return service.incidents.decide(incident, response, service.clock())

    add("/marks", ("order", "mark"), service.mark, gone="there is no such order")
    add("/responses", ("incident", "response"), decide, gone="that response is no longer on offer")
    add("/breakdowns", ("vehicle",), service.incidents.declare, gone="that bus is on no trip")
