"""Polling a feed, and keeping only advice that is safe to show."""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Sequence
from typing import TextIO

from transitjax.live.adviser import FORMAT, Advice, Adviser, Row
from transitjax.live.message import FeedError, Message, read_message
from transitjax.live.source import Address

LONGEST_BACK_OFF_S = 30.0
_STARTING = "starting: compiling the controller, then reading the feed"

logger = logging.getLogger(__name__)


class Service:
    """`log` gets a line of JSON for each piece of advice and each withdrawal."""

    def __init__(
        self,
        adviser: Adviser,
        feeds: Sequence[Address],
        interval_s: float,
        log: TextIO | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.adviser, self._feeds, self._interval_s, self.log, self._clock = adviser, feeds, interval_s, log, clock
        self._advice = Advice(withdrawn=_STARTING)
        self._last: list[bytes] = []
        self._feed_time: float | None = None
        self._compiled = False
        self._failures = 0

    def advice(self) -> Advice:
        """Expiry is judged on asking, so it does not depend on the poller being alive."""
        return self._advice.at(self._clock())

    def health(self) -> Row:
        reason = self.advice().withdrawn
        return {
            "status": "ok" if reason is None else "starting" if reason == _STARTING else "withdrawn",
            "ready": self._compiled,
            "reason": reason,
            "feed_age_s": None if self._feed_time is None else round(self._clock() - self._feed_time, 1),
            "failures": self._failures,
        }

    @property
    def wait_s(self) -> float:
        """Until the next poll. It doubles with each failure after the first."""
        backed_off = self._interval_s * 2 ** min(max(self._failures - 1, 0), 20)
        return min(backed_off, max(self._interval_s, LONGEST_BACK_OFF_S))

    async def compile(self) -> None:
        await asyncio.to_thread(self.adviser.room.compile)
        self._compiled = True

    async def run(self) -> None:
        await self.compile()
        while True:
            await self.poll()
            await asyncio.sleep(self.wait_s)

    async def poll(self) -> None:
        try:
            bodies = [await feed.fetch() for feed in self._feeds]
            await asyncio.to_thread(self._advise, bodies)
            self._failures = 0
        except FeedError as error:
            self._withdraw(str(error))
        except Exception as error:
            # A message that trips a bug must neither end the service nor go unnoticed.
            logger.exception("a message could not be handled")
            self._withdraw(f"a message could not be handled ({type(error).__name__}); see the service's error output")

    def _advise(self, bodies: list[bytes]) -> None:
        messages = [read_message(body, feed.name) for body, feed in zip(bodies, self._feeds, strict=True)]
        self._feed_time = min(message.time for message in messages)
        for message in messages:
            message.check_age(self._clock())
        if bodies == self._last and self._advice.withdrawn is None:
            return
        for message in _by_kind(messages):
            self.adviser.take(message)
        advice = self.adviser.advice()
        if self._advice.withdrawn is not None:
            logger.info("advising %d buses; %d skipped", len(advice.advice), len(advice.skipped))
        self._advice, self._last = advice, bodies
        self._record([{"time": advice.time, **row, "inputs": advice.inputs[row["vehicle"]]} for row in advice.advice])

    def _withdraw(self, reason: str) -> None:
        self._failures += 1
        self._advice = Advice(self._advice.time, withdrawn=reason)
        logger.warning("advice withdrawn: %s", reason)
        self._record([{"time": self._clock(), "withdrawn": reason}])

    def _record(self, rows: list[Row]) -> None:
        if self.log is None:
            return
        try:
            self.log.writelines(json.dumps({"format": FORMAT, **row}) + "\n" for row in rows)
            self.log.flush()
        except OSError as error:
            logger.warning("the log of advice could not be written (%s)", error.strerror)


def _by_kind(messages: list[Message]) -> list[Message]:
    """One message of positions and one of trip updates, however many feeds they came in."""
    merged = []
    for kind, other in (("updates", "reports"), ("reports", "updates")):
        if having := [message for message in messages if getattr(message, kind)]:
            parts = tuple(part for message in having for part in getattr(message, kind))
            merged.append(max(having, key=lambda message: message.time)._replace(**{kind: parts, other: ()}))  # type: ignore[arg-type]
    return merged or messages[:1]
