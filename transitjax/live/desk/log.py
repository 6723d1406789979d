"""The log of orders: what was shown, what a dispatcher made of it, what the bus then did, and the gaps between buses.

It is one SQLite file. A change is on the disk before its function returns, so a kill loses no acknowledged one.
"""

import contextlib
import datetime as dt
import json
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from transitjax.errors import InputError
from transitjax.live.advice.orders import order_id
from transitjax.live.advice.rows import Row
from transitjax.live.feed.timetable import zone_of
from transitjax.live.tracking.silence import route_of
from transitjax.live.tracking.tracker import StopVisit
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.totals import BUNCHED

FORMAT = 1
MARKS = ("given", "declined", None)
_APPLICATION = int.from_bytes(b"tjax")
_TABLES = f"""
BEGIN;
CREATE TABLE orders (
    id TEXT PRIMARY KEY, kind TEXT, route TEXT, line TEXT, stop TEXT, vehicle TEXT, label TEXT, reason TEXT,
    hold_s REAL, depart_at REAL, shown_at REAL, mark TEXT, marked_at REAL, left_at REAL, followed INTEGER
);
CREATE INDEX orders_by_time ON orders (shown_at);
CREATE INDEX orders_by_mark ON orders (marked_at);
CREATE TABLE gaps (
    day TEXT, hour INTEGER, route TEXT, advised INTEGER, count INTEGER, bunched INTEGER,
    seconds REAL, squares REAL, planned REAL, planned_squares REAL, PRIMARY KEY (day, hour, route, advised)
);
CREATE TABLE incidents (id TEXT PRIMARY KEY, decided_at REAL, decision TEXT);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
COMMIT;
"""
# An order that has been marked keeps the words under which it was.
_SHOW = """
INSERT INTO orders (id, kind, route, line, stop, vehicle, label, reason, hold_s, depart_at, shown_at)
VALUES (:order, :kind, :route, :line, :stop, :vehicle, :label, :reason, :hold_s, :depart_at, :now)
ON CONFLICT (id) DO UPDATE SET kind = :kind, vehicle = :vehicle, label = :label, reason = :reason,
    hold_s = iif(:at_stop AND kind = :kind, max(hold_s, :hold_s), :hold_s), depart_at = :depart_at
WHERE mark IS NULL
"""
_ADD_GAP = """
INSERT INTO gaps VALUES (:day, :hour, :route, :advised, 1, :bunched, :gap, :gap * :gap, :planned, :planned * :planned)
ON CONFLICT DO UPDATE SET count = count + 1, bunched = bunched + :bunched, seconds = seconds + :gap,
    squares = squares + :gap * :gap, planned = planned + :planned,
    planned_squares = planned_squares + :planned * :planned
"""
# Seconds. Positions give a departure no more closely than the first, and a start may be the second after its time.
_ROUGH_S, _PROMPT_S = 20, 90
# A longer gap than so many headways is a break in the service or in the feed.
_LONGEST_GAP = 5


class LogError(Exception):
    """The disk has refused a change."""


class OrderLog:
    """Without a `path`, it lasts only as long as the process. Threads may share it."""

    def __init__(self, path: Path | None, scenario: Scenario) -> None:
        self._lines, self.zone, self._lock = scenario.lines, zone_of(scenario), threading.RLock()
        self._routes = {line.line: route_of(line) for line in scenario.lines}
        self._last_arrivals: dict[tuple[int, int], float] = {}
        try:
            if path is not None:
                path.parent.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(path or ":memory:", check_same_thread=False)
            self._database.row_factory = sqlite3.Row
            self._prepare(path)
        except (OSError, sqlite3.Error) as error:
            fault = getattr(error, "strerror", None) or error
            raise InputError(f"{path} cannot hold the log of orders ({fault}); give --orders another file") from None

    def _prepare(self, path: Path | None) -> None:
        owner, version = (self.rows(f"PRAGMA {name}")[0][name] for name in ("application_id", "user_version"))
        if not self.rows("SELECT name FROM sqlite_master"):
            self._database.executescript(_TABLES)
        elif owner != _APPLICATION:
            raise InputError(f"{path} is another program's database; give --orders a new file")
        elif version > FORMAT:
            raise InputError(f"{path} has format {version}, past {FORMAT}; upgrade transitjax")
        self._database.execute("PRAGMA synchronous = FULL")

    def close(self) -> None:
        self._database.close()

    @contextlib.contextmanager
    def _changing(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._database:
                yield self._database
        except sqlite3.Error as error:
            raise LogError(f"the log of orders cannot be written ({error})") from None

    def rows(self, query: str, *values: Any) -> list[Row]:
        with self._lock:
            return [dict(row) for row in self._database.execute(query, values)]

    def show(self, advice: Sequence[Row], now: float) -> None:
        """Note the rows that ask for something to be done."""
        rows = [row | {"now": now, "route": self._routes[row["line"]]} for row in advice if row["kind"]]
        with self._changing() as database:
            database.executemany(_SHOW, rows)

    def mark(self, order: str, mark: str | None, now: float, *, standing: Row | None = None) -> bool:
        """Say whether there is such an order. `standing` is its row now, which replaces one that was marked before."""
        with self._changing() as database:
            if standing is not None:
                database.execute("UPDATE orders SET mark = NULL WHERE id = ?", (order,))
                database.execute(_SHOW, standing | {"now": now, "route": self._routes[standing["line"]]})
            marking = "UPDATE orders SET mark = ?, marked_at = ? WHERE id = ?"
            return database.execute(marking, (mark, now if mark else None, order)).rowcount > 0

    def marked_since(self, time: float) -> list[Row]:
        return self.rows("SELECT * FROM orders WHERE marked_at >= ? ORDER BY marked_at DESC", time)

    def note_visits(self, visits: Sequence[StopVisit], *, advised: bool) -> None:
        """What buses did about their orders, and the gaps in front of them."""
        with self._changing() as database:
            for visit in sorted(visits, key=lambda visit: visit.arrival):
                run = visit.track.run
                for order in self.rows("SELECT * FROM orders WHERE id = ?", order_id(run, visit.stop)):
                    done = visit.departure, _follows(order, visit), order["id"]
                    database.execute("UPDATE orders SET left_at = ?, followed = ? WHERE id = ?", done)
                if run.course.first < visit.stop and not visit.is_skipped and (gap := self._gap_before(visit)):
                    database.execute(_ADD_GAP, gap | {"advised": advised})

    def _gap_before(self, visit: StopVisit) -> Row | None:
        run, call = visit.track.run, (visit.track.line, visit.stop)
        last = self._last_arrivals.get(call, -float("inf"))
        self._last_arrivals[call] = max(last, visit.arrival)
        if (gap := abs(visit.arrival - last)) > _LONGEST_GAP * run.headway:
            return None
        time, route = dt.datetime.fromtimestamp(visit.arrival, self.zone), self._routes[self._lines[call[0]].line]
        when = {"day": time.date().isoformat(), "hour": time.hour, "route": route}
        return when | {"gap": gap, "planned": run.headway, "bunched": gap < BUNCHED * run.headway}

    def forget_arrivals(self) -> None:
        """While the feed is away buses pass unseen, so the next gaps would be too long."""
        self._last_arrivals = {}

    def decide(self, incident: str, decision: Row | None, now: float) -> None:
        """Keep what was decided about an incident, or with None take that back."""
        with self._changing() as database:
            database.execute("DELETE FROM incidents WHERE id = ?", (incident,))
            if decision is not None:
                database.execute("INSERT INTO incidents VALUES (?, ?, ?)", (incident, now, json.dumps(decision)))

    def decisions(self, start: float, end: float = float("inf")) -> dict[str, Row]:
        rows = self.rows(
            "SELECT * FROM incidents WHERE decided_at >= ? AND decided_at < ? ORDER BY decided_at", start, end
        )
        return {row["id"]: json.loads(row["decision"]) | {"decided_at": row["decided_at"]} for row in rows}


def _follows(order: Row, visit: StopVisit) -> bool:
    after = visit.departure - order["depart_at"]
    if order["kind"] == "hold":
        # A bus that came late anyway has not been held.
        return bool(after >= -_ROUGH_S and visit.departure - visit.arrival >= order["hold_s"] / 2)
    return bool(-_ROUGH_S <= after <= _PROMPT_S)
