"""A simulated agency and the service that advises it, on one loopback port."""

import asyncio
import datetime as dt
import time
from collections.abc import Sequence

from fastapi import FastAPI
from fastapi.responses import Response

from transitjax.errors import InputError
from transitjax.live.advice.adviser import Adviser
from transitjax.live.feed.source import Address
from transitjax.live.service.polling import Service, logger
from transitjax.live.service.simulated import SimulatedAgency
from transitjax.live.service.web import make_app
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.incidents import nearest_trip
from transitjax.scenario.schema.parts import Incident

MESSAGE_S = 30


def staged(scenario: Scenario, kind: str) -> Incident:
    """An incident on the line that carries the most passengers, a few minutes after the demo opens."""
    if kind not in ("breakdown", "cancellation", "blockage"):
        raise InputError(f"--incident is {kind!r:.60}; give breakdown, cancellation or blockage")
    line = max(
        scenario.lines, key=lambda line: sum(flow.per_hour for flow in scenario.demand if flow.line == line.line)
    )
    start, running_s = scenario.start + 120, sum(stop.run_mean_s or 0 for stop in line.stops)
    if kind == "blockage":
        return Incident(kind="blockage", start=start, end=start + 2400, line=line.line, sequence=len(line.stops) // 2)
    if kind == "cancellation":
        return Incident(
            kind="cancellation",
            start=start,
            line=line.line,
            departure=nearest_trip(scenario, line, start + 1200).departure,
        )
    departure = nearest_trip(scenario, line, start - running_s / 3).departure
    return Incident(kind="breakdown", start=max(start, departure + running_s / 3), line=line.line, departure=departure)


class Demo:
    """The clock opens at the scenario's start, with buses on the road, and runs `speed` times too fast."""

    def __init__(
        self,
        adviser: Adviser,
        address: str,
        speed: float,
        seed: int,
        title: str,
        *,
        incident: str | None = None,
        standby: Sequence[str] = (),
    ) -> None:
        scenario = adviser.scenario
        if incident is not None:
            scenario = scenario.replace(incidents=[*scenario.incidents, staged(scenario, incident)])
        self._agency = SimulatedAgency(scenario, dt.date.today(), seed)
        self._time = round(self._agency.origin)
        self._speed, self._published, self._message = speed, time.monotonic(), b""
        self.service = Service(
            adviser, [Address(f"{address}/feed", {})], MESSAGE_S / speed, clock=self._clock, standby=standby
        )
        self.app: FastAPI = make_app(self.service, title)
        self.app.get("/feed")(lambda: Response(self._message, media_type="application/x-protobuf"))

    def _clock(self) -> float:
        # It waits for the next message, so a slow machine slows the day down and nothing goes stale.
        return self._time + min((time.monotonic() - self._published) * self._speed, MESSAGE_S)

    async def run(self) -> None:
        await self.service.compile()
        async with self.service.ranking():
            await self._publish()
        logger.info("the simulated day is over")

    async def _publish(self) -> None:
        due = self._time
        while not self._agency.over:
            self._message = await asyncio.to_thread(self._agency.message, due)
            self._time, self._published = due, time.monotonic()
            await self.service.poll()
            self._agency.follow(self._agency.heard(self.service.advice().advice))
            await asyncio.sleep(self._published + MESSAGE_S / self._speed - time.monotonic())
            due += MESSAGE_S
