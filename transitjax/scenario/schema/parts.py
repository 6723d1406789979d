"""The records that make up a scenario. Field names are the columns and keys of the folder format."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from transitjax.scenario.schema.record import Record, TimeOfDay

Id = Annotated[str, Field(min_length=1, max_length=200)]
Duration = Annotated[float, Field(ge=0, le=6 * 3600)]
Sequence = Annotated[int, Field(ge=1)]
Weight = Annotated[float, Field(ge=0, le=1000)]
DemandFactor = Annotated[float, Field(ge=0, le=100)]
RunningFactor = Annotated[float, Field(ge=0.1, le=100)]
Share = Annotated[float, Field(ge=0, le=1)]
Published = Annotated[float, Field(ge=0, le=24 * 3600)]


def _added(default: Any) -> Any:
    """Left out of dumps while at its default, so that an older scenario keeps its stored form and its digests."""
    return Field(default=default, exclude_if=lambda value: value == default)


class Dwell(Record):
    """How long a bus serves a stop: a door time at every stop, and times per passenger."""

    door_s: float = Field(default=5, ge=0, le=600)
    boarding_s: float = Field(default=2.5, ge=0, le=60)
    alighting_s: float = Field(default=1.5, ge=0, le=60)
    doors: Literal["shared", "separate"] = "shared"


class ControlLimits(Record):
    """What a controller may order, how often drivers obey, and whether buses report their load."""

    max_hold_share: float = Field(default=0.1, ge=0, le=10)
    slower_kmh: float = Field(default=5, ge=0, le=100)
    faster_kmh: float = Field(default=2, ge=0, le=100)
    compliance: float = Field(default=1, ge=0, le=1)
    passenger_counts: bool = False
    max_trip_hold_s: Duration | None = _added(None)
    """The most that one trip may be held in all."""
    min_hold_s: Duration = _added(0)
    """A shorter hold is not ordered."""
    early_start_s: Annotated[float, Field(ge=0, le=1800)] = _added(0)
    """How far ahead of its time a trip may be sent."""
    latency_s: Annotated[float, Field(ge=0, le=1800)] = _added(0)
    """The age of what controllers see of other buses."""
    compliance_spread: Share = _added(0)
    """0: every vehicle follows the same share of its orders. 1: each follows all or none, for the whole day."""


STREET_LIMITS = ControlLimits(max_trip_hold_s=300, min_hold_s=15, early_start_s=60, latency_s=30)
"""For scenarios made from a feed or from records, which say nothing of control."""


class Passengers(Record):
    """Which buses passengers will board, and how far ahead those come who aim at a trip."""

    choice: Literal["own-line", "first-bus"] = "own-line"
    timed_early_s: float = Field(default=240, ge=1, le=6 * 3600)


class Weights(Record):
    """How results are scored: the worth of a second spent in each way."""

    riding: Weight = 1
    dwell: Weight = 1
    holding: Weight = 1
    waiting: Weight = 2
    transfer: Weight = 2
    denied: Weight = 2
    walking: Weight = _added(2)

    def __iter__(self) -> Any:
        """Like a dump, it leaves out a usual `walking`, so that the six others can still be given to an optimiser."""
        return iter(self.model_dump().items())


class OnTime(Record):
    """A bus is on time from this long before its published time to this long after."""

    early_s: Duration = 60
    late_s: Duration = 180


class Checked(Record):
    """A route and direction's measures, in the records and as simulated."""

    line: Id
    observed: dict[str, float]
    simulated: dict[str, float]


class Provenance(Record):
    """The warnings of an import or a calibration, and the check against records. It changes no result."""

    warnings: tuple[str, ...] = ()
    checked_against: str = ""
    held_out: bool = False
    """Whether those records were kept out of the calibration."""
    checked: tuple[Checked, ...] = ()


class Stop(Record):
    """A stop on a line, with the link to the next one. The last stop has no link."""

    stop: Id
    distance_m: float | None = Field(default=None, gt=0, le=500_000)
    run_mean_s: float | None = Field(default=None, ge=0.1, le=6 * 3600)
    run_sd_s: Duration | None = None
    name: str | None = None
    lat: float | None = Field(default=None, ge=-90, le=90)
    lon: float | None = Field(default=None, ge=-180, le=180)
    control: bool = True
    stop_sequence: int | None = Field(default=None, ge=0, lt=2**32)
    """Its number in a GTFS feed, where numbers need not start at 1 or be consecutive."""
    scheduled_s: Published | None = _added(None)
    """From a trip's start to its published departure here."""
    timepoint: bool = _added(False)
    station: Id | None = _added(None)
    """Stops of one station are one place to passengers who take the first bus."""
    no_pickup: bool = _added(False)
    """Passengers of other lines may not take this line's bus here."""
    no_drop_off: bool = _added(False)
    """Passengers of other lines may not take this line's bus to get here."""

    @property
    def place(self) -> str:
        return self.station or self.stop


class Trip(Record):
    """A timetabled trip: when it is due at the line's first stop, and its id in a live feed."""

    departure: TimeOfDay
    trip: Id | None = None
    block: Id | None = _added(None)
    """One vehicle runs all the trips of a block."""
    deadhead_s: Duration = _added(0)
    """How long the vehicle runs empty before this trip, on top of the layover."""
    scheduled_s: tuple[Published | None, ...] = _added(())
    """Its own published times, stop by stop. Where there is None, or no entry, the stop's time holds."""

    @field_validator("scheduled_s")
    @classmethod
    def _without_empty_end(cls, times: tuple[float | None, ...]) -> tuple[float | None, ...]:
        return times[: max((i + 1 for i, time in enumerate(times) if time is not None), default=0)]


class Line(Record):
    """One direction of a route. `trips`, where given, replaces the even headway."""

    line: Id
    headway_s: float = Field(ge=10, le=24 * 3600)
    capacity: int = Field(ge=1, le=1_000_000)
    offset_s: float = Field(default=0, ge=0, le=24 * 3600)
    dispatch_sd_s: float = Field(default=0, ge=0, le=3600)
    overtaking: bool = True
    name: str | None = None
    route_id: Id | None = None
    direction_id: Id | None = None
    stops: tuple[Stop, ...] = ()
    trips: tuple[Trip, ...] = ()
    timed_share: Share = _added(0)
    min_layover_s: Duration = _added(0)
    absent_share: Share = _added(0)
    whole_service: bool = _added(False)

    def given_times(self, trip: Trip | None = None) -> list[float | None]:
        """The published time at each stop, where the trip or the stop gives one."""
        times = [stop.scheduled_s for stop in self.stops]
        for i, own in enumerate(trip.scheduled_s if trip else ()):
            times[i] = times[i] if own is None else own
        return times


class Demand(Record):
    """Passengers between two stops, by sequence number from 1, with an optional second leg."""

    line: Id
    origin: Sequence
    destination: Sequence
    per_hour: float = Field(ge=0, le=100_000)
    to_line: Id | None = None
    to_origin: Sequence | None = None
    to_destination: Sequence | None = None
    walk_s: float | None = Field(default=None, ge=0, le=3600)
    extra_walk_s: Duration = _added(0)
    """How much further each of them walks, at both ends together, because a stop is closed."""


class Period(Record):
    """Demand and running times multiplied in [start, end), on one line or all, over some stops or all."""

    start: TimeOfDay
    end: TimeOfDay
    line: Id | None = None
    first_stop: Sequence | None = None
    last_stop: Sequence | None = None
    demand_factor: DemandFactor = 1
    running_factor: RunningFactor = 1


class Incident(Record):
    """A cancellation or a breakdown names a trip, and a blockage the stop whose next link is shut until `end`."""

    kind: Literal["cancellation", "breakdown", "blockage"]
    start: TimeOfDay
    end: TimeOfDay | None = None
    line: Id | None = None
    departure: TimeOfDay | None = None
    sequence: Sequence | None = None

    @field_validator("kind", mode="before")
    @classmethod
    def _in_any_case(cls, kind: Any) -> Any:
        return kind.strip().lower() if isinstance(kind, str) else kind


class ScenarioParts(Record):
    """The fields of a `Scenario`, each valid by itself."""

    name: str
    start: TimeOfDay
    end: TimeOfDay
    lines: tuple[Line, ...]
    demand: tuple[Demand, ...]
    dwell: Dwell = Dwell()
    control: ControlLimits = ControlLimits()
    weights: Weights = Weights()
    factors: tuple[Period, ...] = ()
    disruptions: tuple[Period, ...] = ()
    assumptions: tuple[str, ...] = ()
    timezone: Id | None = None
    passengers: Passengers = _added(Passengers())
    on_time: OnTime = _added(OnTime())
    incidents: tuple[Incident, ...] = _added(())
    provenance: Provenance = _added(Provenance())
    live_timetable: str | None = Field(default=None, exclude=True, repr=False)
    """The text of a `LiveTimetable`. It changes no simulated result, so dumps and their digests leave it out."""
