"""A simulated agency and the service that advises it, on one loopback port."""

import asyncio
import datetime as dt
import time

from fastapi import FastAPI
from fastapi.responses import Response

from transitjax.live.advice.adviser import Adviser
from transitjax.live.feed.source import Address
from transitjax.live.service.polling import Service, logger
from transitjax.live.service.simulated import SimulatedAgency
from transitjax.live.service.web import make_app

MESSAGE_S = 30


class Demo:
    """The clock opens at the scenario's start, with buses on the road, and runs `speed` times too fast."""

    def __init__(self, adviser: Adviser, address: str, speed: float, seed: int, title: str) -> None:
        self._agency = SimulatedAgency(adviser.scenario, dt.date.today(), seed)
        self._time = round(self._agency.origin)
        self._speed, self._published, self._message = speed, time.monotonic(), b""
        self.service = Service(adviser, [Address(f"{address}/feed", {})], MESSAGE_S / speed, clock=self._clock)
        self.app: FastAPI = make_app(self.service, title)
        self.app.get("/feed")(lambda: Response(self._message, media_type="application/x-protobuf"))

    def _clock(self) -> float:
        # It waits for the next message, so a slow machine slows the day down and nothing goes stale.
        return self._time + min((time.monotonic() - self._published) * self._speed, MESSAGE_S)

    async def run(self) -> None:
        await self.service.compile()
        due = self._time
        while not self._agency.over:
            self._message = await asyncio.to_thread(self._agency.message, due)
            self._time, self._published = due, time.monotonic()
            await self.service.poll()
            self._agency.follow(self._agency.heard(self.service.advice().advice))
            await asyncio.sleep(self._published + MESSAGE_S / self._speed - time.monotonic())
            due += MESSAGE_S
        logger.info("the simulated day is over")
