"""A scenario as people describe it. Field names are the columns and keys of the folder format."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from transitjax.scenario.checks import check_scenario
from transitjax.scenario.record import Record, TimeOfDay

Id = Annotated[str, Field(min_length=1, max_length=200)]
Duration = Annotated[float, Field(ge=0, le=6 * 3600)]
Sequence = Annotated[int, Field(ge=1)]
Weight = Annotated[float, Field(ge=0, le=1000)]
DemandFactor = Annotated[float, Field(ge=0, le=100)]
RunningFactor = Annotated[float, Field(ge=0.1, le=100)]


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


class Weights(Record):
    """How results are scored: the worth of a second spent in each way."""

    riding: Weight = 1
    dwell: Weight = 1
    holding: Weight = 1
    waiting: Weight = 2
    transfer: Weight = 2
    denied: Weight = 2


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


class Trip(Record):
    """A timetabled trip: when it is due at the line's first stop, and its id in a live feed."""

    departure: TimeOfDay
    trip: Id | None = None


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


class Period(Record):
    """Demand and running times multiplied in [start, end), on one line or all, over some stops or all."""

    start: TimeOfDay
    end: TimeOfDay
    line: Id | None = None
    first_stop: Sequence | None = None
    last_stop: Sequence | None = None
    demand_factor: DemandFactor = 1
    running_factor: RunningFactor = 1


class Scenario(Record):
    """A network, its passengers and the measured window.

    Controllers know of `factors`, which recur every day, but not of `disruptions`.
    `assumptions` are sentences that every result made from the scenario repeats.
    `timezone`, such as `Europe/Zurich`, turns a live feed's timestamps into times of day.
    """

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

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_scenario(self)
        return self

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: {len(self.lines)} lines, {len(self.demand)} passenger flows>"

    __str__ = __repr__

    def scaled(self, *, demand: float = 1, running_time: float = 1, spread: float = 1) -> Self:
        """A copy with every demand, mean running time or running-time sd multiplied."""

        def link(stop: Stop) -> Stop:
            if stop.run_mean_s is None or stop.run_sd_s is None:
                return stop
            return stop.replace(run_mean_s=stop.run_mean_s * running_time, run_sd_s=stop.run_sd_s * spread)

        return self.replace(
            lines=[line.replace(stops=[link(stop) for stop in line.stops]) for line in self.lines],
            demand=[flow.replace(per_hour=flow.per_hour * demand) for flow in self.demand],
        )
