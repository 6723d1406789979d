"""One GTFS-realtime message, read into plain records."""

import itertools
import math
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from google.protobuf.message import DecodeError
from google.transit import gtfs_realtime_pb2 as gtfs

from transitjax.errors import InputError

MAX_BYTES = 32 * 2**20
MAX_ENTITIES = 50_000
STALE_S = 90
"""The age past which the specification's best practices no longer accept positions and predictions."""
CLOCK_SKEW_S = 60

# By number, since older bindings lack some: CANCELED and DELETED; ADDED, DUPLICATED and NEW.
_NOT_RUNNING, _EXTRA, _DUPLICATED, _REPLACEMENT = (3, 7), (1, 6, 8), 6, 5
_NOT_AVAILABLE = 1
_YEAR_3000 = 32_503_680_000


class FeedError(InputError):
    """A message that cannot be used. A service withdraws its advice and tries again."""


class TripRef(NamedTuple):
    """A `TripDescriptor`. Text that the feed leaves out is empty."""

    trip: str = ""
    route: str = ""
    direction: str = ""
    start_time: str = ""
    start_date: str = ""
    cancelled: bool = False
    extra: bool = False
    """It runs as well as the timetable's trips, and not in the place of one."""
    copy_of: str = ""
    is_copy: bool = False
    replaced: bool = False
    """Its update gives its stops and times, and the timetable's no longer hold."""

    def same_run(self, other: "TripRef") -> bool:
        """Trips of `frequencies.txt` share an id, and differ in their start."""
        pairs = ((self.trip, other.trip), (self.start_time, other.start_time), (self.start_date, other.start_date))
        return all(mine == theirs for mine, theirs in pairs if mine and theirs)


class Report(NamedTuple):
    """A `VehiclePosition`."""

    vehicle: str
    time: float
    trip: TripRef
    position: tuple[float, float] | None = None
    """Latitude and longitude."""
    bearing: float | None = None
    stop: str = ""
    sequence: int | None = None
    status: str = "IN_TRANSIT_TO"
    occupancy: float | None = None
    """As a share of capacity."""
    speed: float | None = None
    """In metres per second."""
    label: str = ""


class Call(NamedTuple):
    """A `StopTimeUpdate`."""

    stop: str
    sequence: int | None
    arrival: float | None
    departure: float | None
    arrival_delay: float | None
    departure_delay: float | None
    skipped: bool
    scheduled: float | None = None
    """Its own published departure, on a trip that has been replaced."""


class Detour(NamedTuple):
    """A `TripModifications`, for one of its trips."""

    trip: TripRef
    removed: tuple[tuple[Call, Call], ...]
    """The first and the last stop of each stretch that it does not serve."""


class Update(NamedTuple):
    """A `TripUpdate`."""

    vehicle: str
    time: float
    trip: TripRef
    calls: tuple[Call, ...]
    delay: float | None = None
    label: str = ""


class Message(NamedTuple):
    source: str
    time: float
    reports: tuple[Report, ...]
    updates: tuple[Update, ...]
    whole: bool = False
    """Whether it stands for all the feeds, so that what it lacks is gone. Otherwise another feed may have it."""
    detours: tuple[Detour, ...] = ()

    def check_age(self, now: float) -> None:
        age = now - self.time
        if age > STALE_S:
            raise FeedError(f"{self.source} is stale: {age:,.0f} s old, past the limit of {STALE_S} s; check the feed")
        if age < -CLOCK_SKEW_S:
            raise FeedError(f"{self.source} is dated {-age:,.0f} s in the future; check its clock and this machine's")


def too_large(source: str) -> FeedError:
    return FeedError(f"{source} is past the limit of {MAX_BYTES // 2**20} MB a message; ask for fewer routes")


def read_message(data: bytes, source: str) -> Message:
    feed = _decode(data, source)
    if feed.header.incrementality == gtfs.FeedHeader.DIFFERENTIAL:
        raise FeedError(f"{source} is DIFFERENTIAL, which the specification leaves undefined; use a FULL_DATASET feed")
    if len(feed.entity) > MAX_ENTITIES:
        raise FeedError(f"{source}: {len(feed.entity):,} entities is past the limit of {MAX_ENTITIES:,}; ask for fewer")
    entities = [entity for entity in feed.entity if not entity.is_deleted]
    stamps = (_time(part.timestamp) or 0 for entity in entities for part in (entity.vehicle, entity.trip_update))
    time = _time(feed.header.timestamp) or max(stamps, default=0)
    if not time:
        raise FeedError(f"{source} has no timestamp, so its age is unknown; have its producer set header.timestamp")
    positions = [entity for entity in entities if entity.HasField("vehicle")]
    names = _names(positions)
    reports = [_report(entity.vehicle, name, time) for entity, name in zip(positions, names, strict=True)]
    # Of a vehicle that is listed twice, the later report stands.
    latest = {report.vehicle: report for report in sorted(reports, key=lambda report: report.time)}
    in_order = tuple(latest[vehicle] for vehicle in dict.fromkeys(report.vehicle for report in reports))
    updates = tuple(_update(entity.trip_update, time) for entity in entities if entity.HasField("trip_update"))
    detours = (each for entity in entities for each in _detours(getattr(entity, "trip_modifications", None)))
    return Message(source, time, in_order, updates, detours=tuple(itertools.islice(detours, MAX_ENTITIES)))


def _decode(data: bytes, source: str) -> Any:
    if data.startswith(b"\x1f\x8b"):
        unpacker = zlib.decompressobj(wbits=31)
        try:
            data = unpacker.decompress(data, MAX_BYTES + 1)
        except zlib.error:
            data = b""
        if not unpacker.eof and len(data) <= MAX_BYTES:
            raise FeedError(f"{source} is a truncated or damaged gzip file; fetch it again")
    if len(data) > MAX_BYTES:
        raise too_large(source)
    try:
        feed = gtfs.FeedMessage.FromString(data)
        if feed.HasField("header"):
            return feed
    except (DecodeError, UnicodeDecodeError):
        pass
    start = data[:200].translate(None, b"\0\xef\xbb\xbf\xff\xfe").lstrip()
    kinds = {b"<": "HTML or XML", b"{": "JSON", b"[": "JSON", b"header": "protobuf's text form", b"PK": "a zip file"}
    for mark, kind in kinds.items():
        if start.startswith(mark):
            raise FeedError(f"{source} is {kind}, not a binary GTFS-realtime message; check the address and the key")
    fault = "is truncated or is not a GTFS-realtime message" if data else "is empty"
    raise FeedError(f"{source} {fault}; fetch it again, and save it as binary")


def _time(stamp: int) -> float | None:
    # Some producers count in milliseconds.
    seconds = stamp / 1000 if stamp > _YEAR_3000 else stamp
    return float(seconds) if 0 < seconds <= _YEAR_3000 else None


def _text(value: str | bytes) -> str:
    # Protobuf hands over bytes where a string is not UTF-8.
    return (value.decode(errors="replace") if isinstance(value, bytes) else value).strip()[:200]


def _given(part: Any, field: str) -> Any:
    return getattr(part, field) if part.HasField(field) else None


def _measured(part: Any, field: str) -> float | None:
    return _given(part, field) if math.isfinite(getattr(part, field)) else None


def _clock(start_time: str | bytes) -> str:
    return _text(start_time) and _text(start_time).zfill(len("07:00:00"))


def _trip(trip: Any) -> TripRef:
    # A trip on a detour leaves its own fields empty, and names the trip that is affected.
    modified = getattr(trip, "modified_trip", None)
    named = modified if modified and modified.affected_trip_id else None
    return TripRef(
        trip=_text(trip.trip_id or (named.affected_trip_id if named else "")),
        route=_text(trip.route_id),
        direction=str(trip.direction_id) if trip.HasField("direction_id") else "",
        start_time=_clock(trip.start_time or (named or trip).start_time),
        start_date=_text(trip.start_date or (named or trip).start_date),
        cancelled=trip.schedule_relationship in _NOT_RUNNING,
        extra=trip.schedule_relationship in _EXTRA,
        is_copy=trip.schedule_relationship == _DUPLICATED,
        replaced=trip.schedule_relationship == _REPLACEMENT,
    )


def _names(entities: list[Any]) -> list[str]:
    """A vehicle's id. Without one, its label or else its entity's id, if no other vehicle has the same."""
    names = [_text(entity.vehicle.vehicle.id) for entity in entities]
    labels, ids = ([_text(each.vehicle.vehicle.label) for each in entities], [_text(each.id) for each in entities])
    for stand_ins in (labels, ids):
        used = Counter(name or stand_in for name, stand_in in zip(names, stand_ins, strict=True))
        names = [name or stand_in * (used[stand_in] == 1) for name, stand_in in zip(names, stand_ins, strict=True)]
    return [name or f"entity {number}" for number, name in enumerate(names, 1)]


def _report(vehicle: Any, name: str, message_time: float) -> Report:
    place = vehicle.position
    on_earth = place.IsInitialized() and abs(place.latitude) <= 90 and abs(place.longitude) <= 180
    occupancy = 1.0 if vehicle.occupancy_status == gtfs.VehiclePosition.FULL else None
    if vehicle.HasField("occupancy_percentage"):
        occupancy = min(vehicle.occupancy_percentage / 100, 1.0)
    return Report(
        vehicle=name,
        time=_time(vehicle.timestamp) or message_time,
        trip=_trip(vehicle.trip),
        position=(place.latitude, place.longitude) if on_earth else None,
        bearing=_measured(place, "bearing"),
        stop=_text(vehicle.stop_id),
        sequence=_given(vehicle, "current_stop_sequence"),
        status=gtfs.VehiclePosition.VehicleStopStatus.Name(vehicle.current_status),
        occupancy=occupancy,
        speed=_measured(place, "speed") if place.speed >= 0 else None,
        label=_text(vehicle.vehicle.label),
    )


def _call(call: Any) -> Call:
    has_data = call.schedule_relationship != call.NO_DATA
    scheduled = (_time(getattr(event, "scheduled_time", 0)) for event in (call.departure, call.arrival))
    properties = getattr(call, "stop_time_properties", None)
    closed = all(getattr(properties, field, 0) == _NOT_AVAILABLE for field in ("pickup_type", "drop_off_type"))
    return Call(
        stop=_text(call.stop_id),
        sequence=_given(call, "stop_sequence"),
        arrival=_time(call.arrival.time),
        departure=_time(call.departure.time),
        arrival_delay=_given(call.arrival, "delay") if has_data else None,
        departure_delay=_given(call.departure, "delay") if has_data else None,
        skipped=closed or call.schedule_relationship == call.SKIPPED,
        scheduled=next(filter(None, scheduled), None),
    )


def _detours(modifications: Any) -> Iterator[Detour]:
    """Older bindings have none. A modification without a last stop only adds stops."""

    def stop(selector: Any) -> Call:
        return Call(_text(selector.stop_id), _given(selector, "stop_sequence"), None, None, None, None, skipped=True)

    changes = [each for each in getattr(modifications, "modifications", ()) if each.HasField("end_stop_selector")]
    if removed := tuple((stop(each.start_stop_selector), stop(each.end_stop_selector)) for each in changes):
        trips = [trip for selected in modifications.selected_trips for trip in selected.trip_ids]
        for trip, start, day in itertools.product(
            trips, modifications.start_times or [""], modifications.service_dates or [""]
        ):
            yield Detour(TripRef(_text(trip), start_time=_clock(start), start_date=_text(day)), removed)


def _update(update: Any, message_time: float) -> Update:
    trip, label = _trip(update.trip), _text(update.vehicle.label)
    if update.trip.schedule_relationship == _DUPLICATED:
        # The descriptor names the original, which runs as before.
        own = update.trip_properties
        trip = trip._replace(
            trip=_text(own.trip_id),
            start_time=_clock(own.start_time) or trip.start_time,
            start_date=_text(own.start_date) or trip.start_date,
            copy_of=trip.trip,
        )
    calls, time = tuple(map(_call, update.stop_time_update)), _time(update.timestamp) or message_time
    return Update(_text(update.vehicle.id), time, trip, calls, _given(update, "delay"), label)
