"""Polling a feed, and keeping only advice that is safe to show."""

import asyncio
import contextlib
import json
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from typing import TextIO

from transitjax.live.advice.adviser import FORMAT, Advice, Adviser
from transitjax.live.advice.rows import Row
from transitjax.live.desk.incidents import Incidents
from transitjax.live.desk.log import LogError, OrderLog
from transitjax.live.feed.message import STALE_S, FeedError, Message, read_message
from transitjax.live.feed.source import Address, Busy
from transitjax.live.tracking.recording import Recorder, unseen_in_words
from transitjax.live.tracking.track import LONGEST_GAP_S

LONGEST_BACK_OFF_S = 30.0
_WATCHING = "the service is only watching, to measure a day without advice"
# Seconds. No order is shown for longer than this before its time.
_MARKS_HOLD_S = 2 * 3600
_STARTING = "starting: compiling the controller, then reading the feed"

logger = logging.getLogger(__name__)


class Service:
    """`log` gets a line of JSON for each piece of advice and each withdrawal.

    With `watch_only` there is no advice, and `orders` gets the gaps between buses as those of a day without it.
    """

    def __init__(
        self,
        adviser: Adviser,
        feeds: Sequence[Address],
        interval_s: float,
        log: TextIO | None = None,
        clock: Callable[[], float] = time.time,
        recorder: Recorder | None = None,
        *,
        orders: OrderLog | None = None,
        standby: Sequence[str] = (),
        watch_only: bool = False,
    ) -> None:
        self.orders, self._watch_only = orders or OrderLog(None, adviser.scenario), watch_only
        self.incidents = Incidents(adviser, self.orders, standby)
        self.adviser, self._feeds, self._interval_s, self.log, self.clock = adviser, feeds, interval_s, log, clock
        self._advice = Advice(withdrawn=_STARTING)
        self._recorder = recorder
        self._latest: dict[int, Message] = {}
        self._taken: list[Message] = []
        self._feed_time: float | None = None
        self._compiled, self._seen_visits = False, 0
        self._failures, self._asked_to_wait_s = 0, 0.0
        self._warnings: dict[str, str] = {}

    def advice(self) -> Advice:
        """Expiry is judged on asking, so it does not depend on the poller being alive."""
        return self._advice.at(self.clock())

    def health(self) -> Row:
        advice = self.advice()
        status, reason = "ok", advice.withdrawn
        if reason is not None:
            status = {_STARTING: "starting", _WATCHING: "watching"}.get(reason, "withdrawn")
        elif advice.skipped and not advice.advice:
            ((commonest, _),) = Counter(row["reason"] for row in advice.skipped).most_common(1)
            causes = [f"every vehicle is skipped, most often because {commonest}", self._warnings.get("timetable")]
            status, reason = "skipping", "; ".join(filter(None, causes))
        elif advice.alerts:
            status, reason = "incomplete", "; ".join(advice.alerts.values())
        return {
            "status": status,
            "ready": self._compiled,
            "reason": reason,
            "feed_age_s": None if self._feed_time is None else round(self.clock() - self._feed_time, 1),
            "failures": self._failures,
            "advised": len(advice.advice),
            "skipped": len(advice.skipped),
            "warnings": [*advice.alerts.values(), *self._warnings.values()],
        }

    def mark(self, order: str, mark: str | None) -> bool:
        """Note an order as given or declined, or as neither, and say whether there is such an order."""
        standing = next((row for row in self._advice.advice if row["order"] == order and row["kind"]), None)
        return self.orders.mark(order, mark, self.clock(), standing=standing)

    @property
    def wait_s(self) -> float:
        """Until the next poll. It doubles with each failure after the first."""
        backed_off = self._interval_s * 2 ** min(max(self._failures - 1, 0), 20)
        return max(min(backed_off, max(self._interval_s, LONGEST_BACK_OFF_S)), self._asked_to_wait_s)

    async def compile(self) -> None:
        await asyncio.to_thread(self.adviser.room.compile)
        self._compiled = True

    async def run(self) -> None:
        await self.compile()
        async with self.ranking():
            while True:
                await self.poll()
                await asyncio.sleep(self.wait_s)

    @contextlib.asynccontextmanager
    async def ranking(self) -> AsyncIterator[None]:
        """Meanwhile, work out the responses to any incidents. That takes seconds, and so holds up no advice."""

        async def rank() -> None:
            while True:
                if not await asyncio.to_thread(self.incidents.rank_one):
                    await asyncio.sleep(0.2)

        task = asyncio.create_task(rank())
        try:
            yield
        finally:
            task.cancel()

    async def poll(self) -> None:
        self._asked_to_wait_s = 0
        try:
            bodies = [await feed.fetch() for feed in self._feeds]
            await asyncio.to_thread(self._advise, bodies)
            self._failures = 0
        except FeedError as error:
            self._asked_to_wait_s = error.wait_s if isinstance(error, Busy) else 0
            self._withdraw(str(error))
        except Exception as error:
            # A message that trips a bug must neither end the service nor go unnoticed.
            logger.exception("a message could not be handled")
            self._withdraw(f"a message could not be handled ({type(error).__name__}); see the service's error output")

    def _advise(self, bodies: list[bytes]) -> None:
        for i, (body, feed) in enumerate(zip(bodies, self._feeds, strict=True)):
            message, latest = read_message(body, feed.name), self._latest.get(i)
            # Behind a load balancer, one server may be a message behind the others.
            if latest is None or message.time >= latest.time or self.clock() - latest.time > STALE_S:
                self._feed_time = message.time
                message.check_age(self.clock())
                self._latest[i] = message
        messages = list(self._latest.values())
        self._feed_time = min(message.time for message in messages)
        if messages == self._taken and self._advice.withdrawn in (None, _WATCHING):
            return
        message = _as_one(messages)
        self.incidents.follow_decisions(message.time)
        self.adviser.take(message)
        self._keep_visits()
        advice = Advice(message.time, withdrawn=_WATCHING) if self._watch_only else self._as_marked()
        try:
            self.orders.note_visits(self.adviser.tracker.visits, advised=not self._watch_only)
            self.orders.show(advice.advice, self.clock())
            self._warn("orders", None)
        except LogError as error:
            self._warn("orders", str(error))
        self._warn("timetable", self.adviser.tracker.timetable.shortcoming())
        if self._advice.withdrawn is not None and not self._watch_only:
            logger.info("advising %d buses; %d skipped", len(advice.advice), len(advice.skipped))
        self._advice, self._taken = advice, messages
        self._record([{"time": advice.time, **row, "inputs": advice.inputs[row["vehicle"]]} for row in advice.advice])

    def _as_marked(self) -> Advice:
        marked = self.orders.marked_since(self.clock() - _MARKS_HOLD_S)
        self.adviser.dispatcher.declined = {row["id"] for row in marked if row["mark"] == "declined"}
        self.adviser.dispatcher.given = {row["id"]: row for row in marked if row["mark"] == "given" and row["hold_s"]}
        advice = self.adviser.advice(self.clock())
        self.incidents.look()
        return advice

    def _keep_visits(self) -> None:
        # Now and then any feed is silent for a while. It is said once that has cost a tenth of the visits.
        tracker = self.adviser.tracker
        self._seen_visits += len(tracker.visits)
        is_much = self._recorder is not None and tracker.unseen_visits > self._seen_visits / 10
        self._warn("unseen", unseen_in_words(tracker.unseen_visits * is_much), quietly="unseen" in self._warnings)
        try:
            if self._recorder:
                self._recorder.write(self.adviser.tracker.visits)
            self._warn("recording", None if self.adviser.tracker.visits else self._warnings.get("recording"))
        except OSError as error:
            self._warn("recording", f"stop visits cannot be recorded ({error.strerror})")

    def _warn(self, topic: str, text: str | None, *, quietly: bool = False) -> None:
        if text and text != self._warnings.get(topic) and not quietly:
            logger.warning("%s", text)
        self._warnings = {name: each for name, each in (self._warnings | {topic: text}).items() if each}

    def _withdraw(self, reason: str) -> None:
        for feed in self._feeds:
            feed.forget()
        self._failures += 1
        if self._advice.time is None or self.clock() - self._advice.time > LONGEST_GAP_S:
            self.orders.forget_arrivals()
        self._advice = Advice(self._advice.time, withdrawn=reason)
        logger.warning("advice withdrawn: %s", reason)
        self._record([{"time": self.clock(), "withdrawn": reason}])

    def _record(self, rows: list[Row]) -> None:
        if self.log is None:
            return
        try:
            self.log.writelines(json.dumps({"format": FORMAT, **row}) + "\n" for row in rows)
            self.log.flush()
        except OSError as error:
            logger.warning("the log of advice could not be written (%s)", error.strerror)


def _as_one(messages: list[Message]) -> Message:
    """Of a vehicle that is in two feeds, the later report stands."""
    reports = sorted((report for message in messages for report in message.reports), key=lambda report: report.time)
    updates = tuple(update for message in messages for update in message.updates)
    latest = tuple({report.vehicle: report for report in reports}.values())
    detours = tuple(detour for message in messages for detour in message.detours)
    return Message("the feed", max(message.time for message in messages), latest, updates, whole=True, detours=detours)
