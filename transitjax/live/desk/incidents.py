"""The incidents that are open, the responses that are on offer, and those that have been accepted."""

import dataclasses
import hashlib
import logging
import threading
from collections.abc import Sequence

from transitjax.errors import InputError
from transitjax.live.advice.adviser import Adviser
from transitjax.live.advice.rows import Row
from transitjax.live.desk.log import OrderLog
from transitjax.live.desk.noticing import Noticed, notice
from transitjax.live.desk.snapshot import Snapshot
from transitjax.live.tracking.amendments import Change
from transitjax.study.respond.room import standby_stops

MOST_RANKED = 4
"""Responses are worked out for so many open incidents at a time."""
# Seconds: how long offers stand before they are worked out again, how long a decision holds, and how long it is shown.
_FRESH_S, _HOLDS_S, _SHOWN_S = 120, 6 * 3600, 3600

logger = logging.getLogger(__name__)


@dataclasses.dataclass
class _Open:
    noticed: Noticed
    snapshot: Snapshot | None = None
    offers: list[Row] | None = None
    fault: str | None = None
    ranked_at: float = -float("inf")


class Incidents:
    """`look` runs on the tracker's thread, `rank_one` on another, and the rest on the page's."""

    def __init__(self, adviser: Adviser, log: OrderLog, standby: Sequence[str] = ()) -> None:
        lines = adviser.scenario.lines
        self._stands = [f"{lines[line].line}:{stop + 1}" for line, stop in standby_stops(adviser.scenario, standby)]
        self._adviser, self._log, self._lock = adviser, log, threading.Lock()
        self._open: dict[str, _Open] = {}
        self._declared: set[str] = set()

    def follow_decisions(self, now: float) -> None:
        """Have the tracker go by the accepted responses, from its next message on."""
        self._adviser.tracker.timetable.turn_to(now)
        accepted = [each for each in self._log.decisions(now - _HOLDS_S).values() if each["response"]]
        changes = [Change(**change) for each in accepted for change in each["response"]["changes"]]
        self._adviser.tracker.amendments.take(changes, {each["vehicle"] for each in accepted} - {None})

    def look(self) -> None:
        """After the tracker has taken a message. An incident that no longer shows is closed."""
        tracker = self._adviser.tracker
        decided = self._log.decisions(tracker.now - _HOLDS_S)
        with self._lock:
            self._declared &= tracker.tracks.keys()
            noticed = [each for each in notice(tracker, self._declared) if each.id not in decided]
            self._open = {each.id: self._open.get(each.id) or _Open(each) for each in noticed}
            buses = self._adviser.buses() if noticed else []
            for place, each in enumerate(noticed):
                case = self._open[each.id]
                case.noticed = each
                if case.snapshot is None and place < MOST_RANKED:
                    case.snapshot = Snapshot(tracker, buses, each)
                if case.snapshot is not None:
                    case.snapshot.take(buses)

    def rank_one(self) -> bool:
        """Work out the responses to the incident that has waited longest, and say whether any was waiting."""
        now = self._adviser.tracker.now
        with self._lock:
            waiting = [case for case in self._open.values() if case.snapshot and now - case.ranked_at >= _FRESH_S]
        if not waiting:
            return False
        case = min(waiting, key=lambda case: case.ranked_at)
        sent = {
            each["response"]["standby"] for each in self._log.decisions(now - _HOLDS_S).values() if each["response"]
        }
        case.ranked_at = now
        try:
            assert case.snapshot is not None
            offers = case.snapshot.offers({i: stand for i, stand in enumerate(self._stands) if i not in sent})
            case.offers, case.fault = [offer | {"id": _digest(offer["orders"])} for offer in offers], None
        except InputError as error:
            case.offers, case.fault = None, f"its responses could not be worked out: {error}"
        except Exception:
            # Advice must go on whatever has gone wrong here.
            logger.exception("the responses to an incident could not be worked out")
            case.offers, case.fault = None, "its responses could not be worked out; see the service's error output"
        return True

    def declare(self, vehicle: str) -> bool:
        """A dispatcher says that a bus has broken down. Say whether it is on a trip."""
        with self._lock:
            if is_known := vehicle in self._adviser.tracker.tracks:
                self._declared.add(vehicle)
        return is_known

    def decide(self, incident: str, response: str, now: float) -> bool:
        """`response` is an offer's id, or `dismiss`, or `undo`. Say whether that was still possible."""
        if response == "undo":
            self._log.decide(incident, None, now)
            return True
        with self._lock:
            case = self._open.get(incident)
            offer = next((each for each in (case and case.offers) or () if each["id"] == response), None)
            if case is None or (offer is None and response != "dismiss"):
                return False
            noticed = case.noticed
            decision = {"words": noticed.words, "line": noticed.run.course.line, "vehicle": noticed.vehicle}
            self._log.decide(incident, decision | {"response": offer}, now)
            self._declared.discard(noticed.vehicle or "")
            del self._open[incident]
            for other in self._open.values():
                other.ranked_at, other.offers, other.snapshot = -float("inf"), None, None
        return True

    def rows(self, now: float) -> list[Row]:
        """For the page: the open incidents, and then those that have had a response."""
        with self._lock:
            found = [
                {"id": name, "words": case.noticed.words, "line": case.noticed.run.course.line}
                | {"offers": case.offers, "fault": case.fault}
                for name, case in self._open.items()
            ]
        decided = self._log.decisions(now - _SHOWN_S).items()
        return found + [{"id": name, **each} for name, each in decided if each["response"]]


def _digest(orders: Sequence[str]) -> str:
    """An offer is accepted by its words, so that one which has changed meanwhile is not."""
    return hashlib.blake2s("\n".join(orders).encode(errors="replace"), digest_size=8).hexdigest()
