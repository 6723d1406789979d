"""What live advice needs of a GTFS feed beyond a scenario's window: every trip of its routes, and their roads.

A scenario carries it as the text of one JSON file, which nothing but live advice reads.
"""

import datetime
import json
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from transitjax.errors import InputError
from transitjax.scenario.schema.record import Record, RecordError

FILE = "live-timetable.json"
FORMAT = 2

Seconds = Annotated[int, Field(ge=-86_400, le=10 * 86_400)]
Index = Annotated[int, Field(ge=0)]


class Weeks(NamedTuple):
    first: datetime.date
    last: datetime.date
    days: Annotated[str, Field(pattern="^[01]{7}$")]
    """From Monday."""


class Days(Record):
    """The dates on which a service runs."""

    weeks: tuple[Weeks, ...] = ()
    added: tuple[datetime.date, ...] = ()
    removed: tuple[datetime.date, ...] = ()

    def __contains__(self, day: datetime.date) -> bool:
        weekly = any(first <= day <= last and days[day.weekday()] == "1" for first, last, days in self.weeks)
        return (weekly or day in self.added) and day not in self.removed


class StopPattern(Record):
    route: str
    direction: str | None
    stops: tuple[str, ...]
    sequences: tuple[int, ...]
    passed: tuple[Index, ...] = ()
    """The places in `stops` at which nobody may board or alight."""


class Timing(NamedTuple):
    pattern: Index
    times: tuple[Seconds | None, ...]
    """From a trip's start to its departure from each stop, or its arrival at the last."""


class Wait(NamedTuple):
    """At one of a timing's stops, how long before its departure a trip is due to arrive."""

    timing: Index
    place: Index
    seconds: Seconds


class FeedTrip(NamedTuple):
    trip: str
    service: str
    timing: Index
    block: str | None
    starts: tuple[Seconds, ...]
    """On its service day's clock. A trip of `frequencies.txt` has several."""


class Road(NamedTuple):
    """The shape between two stops."""

    origin: str
    destination: str
    points: Annotated[tuple[tuple[float, float], ...], Field(min_length=2)]


class LiveTimetable(Record):
    first: datetime.date
    last: datetime.date
    services: dict[str, Days]
    stations: dict[str, str]
    """Of the stops that have one."""
    patterns: tuple[StopPattern, ...]
    timings: tuple[Timing, ...]
    trips: tuple[FeedTrip, ...]
    roads: tuple[Road, ...]
    waits: tuple[Wait, ...] = ()
    """Format 2 adds these."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        sizes = [len(each.stops) if len(each.stops) == len(each.sequences) else -1 for each in self.patterns]
        timed = all(pattern < len(sizes) and len(times) == sizes[pattern] for pattern, times in self.timings)
        if not timed or not all(trip.timing < len(self.timings) and trip.starts for trip in self.trips):
            raise ValueError("its trips, timings and patterns do not agree")
        return self

    def as_text(self) -> str:
        """In the lowest format that holds it."""
        fields = self.model_dump(mode="json", exclude=set() if self.waits else {"waits"})
        return json.dumps({"format": FORMAT if self.waits else 1, **fields}, separators=(",", ":"))

    @classmethod
    def from_text(cls, text: str) -> Self:
        try:
            fields = dict(json.loads(text))
            if (version := fields.pop("format", None)) in (1, FORMAT):
                return cls(**fields)
        except (RecordError, ValueError, TypeError, RecursionError):
            raise InputError(f"the scenario's {FILE} is damaged; import the feed again, or delete the file") from None
        raise InputError(f"the scenario's {FILE} has format {version!r:.20}, past {FORMAT}; upgrade transitjax")


def read_text(path: Path) -> str | None:
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the file") from None
    return data.decode(json.detect_encoding(data), "replace")
