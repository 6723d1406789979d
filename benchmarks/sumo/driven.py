"""One morning on the street, with drivers who hear the live service's advice. It needs libsumo."""

import asyncio
import dataclasses
import datetime
import itertools
import random
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from google.transit import gtfs_realtime_pb2 as gtfs

import transitjax as tj
from benchmarks.sumo import street
from benchmarks.sumo.corridor import write_xml
from benchmarks.sumo.street import BEGINS, CLOSES, LAST_START, LINES, OPENS, STOPS, Trip, is_timepoint
from transitjax.live import NOTICE_S
from transitjax.live.advice.adviser import Adviser
from transitjax.live.service.polling import Service

MESSAGE_S, GPS_ERROR_M, COMPLIANCE = 30, 20, 0.7
PAIR_PER_HOUR, CARS_PER_HOUR, DISPATCH_SD_S, PASSENGER_S = 4, 700, 120, 2.5
# Seconds. SUMO's clock starts before the first trip, and a bus is put on the road so long before it is due.
_LEAD_S, _PULL_IN_S = 300, 12
_ZERO = BEGINS - _LEAD_S
_NO_TIME = 1


class Morning(NamedTuple):
    visits: list[dict[str, Any]]
    """With the column names of TIDES."""
    figures: dict[str, float]
    """As `compare` names them."""


def _passengers(day: int) -> dict[str, tuple[float, str, str]]:
    """When each comes, and between which stops they ride. They take the first bus that goes there."""
    people, found = random.Random(f"people {day}"), {}
    pairs = dict.fromkeys(pair for line in LINES for pair in itertools.combinations(line.stops, 2))
    along = {stop.name: 70 * i for line in LINES for i, stop in enumerate(line.stops)}
    for origin, destination in pairs:
        time = BEGINS + along[origin.name]
        while (time := time + people.expovariate(PAIR_PER_HOUR / 3600)) < LAST_START - 600 + along[origin.name]:
            found[f"p{len(found)}"] = time, origin.name, destination.name
    return found


def _routes_file(folder: str, passengers: dict[str, tuple[float, str, str]]) -> Path:
    elements = [f'<vType id="bus" vClass="bus" personCapacity="120" boardingDuration="{PASSENGER_S}"/>']
    for line in LINES:
        elements.append(f'<route id="{line.name}" edges="{" ".join(line.edges)}"/>')
        elements.append(
            f'<flow id="car{line.name}" route="{line.name}" begin="0" end="{LAST_START - _ZERO + 1800}" '
            f'departLane="best" departSpeed="max" period="exp({CARS_PER_HOUR / 2 / 3600})"/>'
        )
    for name, (time, origin, destination) in sorted(passengers.items(), key=lambda each: each[1]):
        ride = f'<ride from="{STOPS[origin].edge}" busStop="{destination}" lines="ANY"/>'
        elements.append(
            f'<person id="{name}" depart="{time - _ZERO:.1f}" departPos="{STOPS[origin].metres - 8}">{ride}</person>'
        )
    return write_xml(Path(folder, "routes.xml"), "routes", elements)


@dataclasses.dataclass
class _Vehicle:
    trips: list[Trip]
    free: float = 0.0
    on_road: bool = False


class _Feed:
    """It stands in for the feed's address."""

    name, body = "SUMO", b""

    async def fetch(self) -> bytes:
        return self.body

    def forget(self) -> None:
        pass


class _Drivers:
    """Each follows a share of the orders. Without one, a driver waits at timepoints if that is the rule."""

    def __init__(self, day: int, *, keeps_timetable: bool) -> None:
        self._day, self._keeps_timetable = day, keeps_timetable
        self._told: dict[tuple[str, int], float] = {}
        self._head_starts: dict[str, float] = {}

    def _obeys(self, trip: Trip, stop: int) -> bool:
        return random.Random(f"{self._day} {trip.name} {stop}").random() < COMPLIANCE

    def hear(self, row: dict[str, Any], trip: Trip, midnight: float) -> None:
        stop, leaves = row["sequence"] - 1, row["depart_at"] - midnight
        is_duty = bool(row["hold_s"]) and is_timepoint(trip.line, stop) and abs(leaves - trip.due[stop]) <= 1
        if is_duty or self._obeys(trip, stop):
            # A hold that has nearly run out is no longer shown, and is not thereby called off.
            if row["hold_s"] or not row["at_stop"] or row["starts_trip"]:
                self._told[trip.name, stop] = leaves if row["hold_s"] or row["starts_trip"] else 0
            if row["starts_trip"]:
                self._head_starts[trip.name] = max(trip.due[0] - leaves, 0) * (row["kind"] == "start")

    def arrives(self, trip: Trip) -> float:
        """At the first stop, were the vehicle free."""
        error = random.Random(f"{self._day} {trip.name}").gauss(0, DISPATCH_SD_S)
        return trip.due[0] - 20 + error - self._head_starts.get(trip.name, 0)

    def leaves_no_sooner(self, trip: Trip, stop: int) -> float:
        waits = self._keeps_timetable and is_timepoint(trip.line, stop)
        return self._told.get((trip.name, stop), trip.due[stop] * waits)


class _Day:
    def __init__(self, sumo: Any, trips: list[Trip], day: int, drivers: _Drivers) -> None:
        self._sumo, self._drivers, self._trips = sumo, drivers, {trip.name: trip for trip in trips}
        self._midnight, self._noise = street.date_of(day).timestamp(), np.random.default_rng(day)
        self._vehicles = {
            block: _Vehicle([each for each in trips if each.block == block]) for block in {t.block for t in trips}
        }
        self._vehicles = dict(sorted(self._vehicles.items()))
        self._until: dict[tuple[str, int], float] = {}

    @property
    def is_over(self) -> bool:
        return not any(vehicle.trips for vehicle in self._vehicles.values())

    def step(self, now: float) -> None:
        ended = set(self._sumo.simulation.getStopStartingVehiclesIDList())
        for vehicle in (each for each in self._vehicles.values() if each.trips):
            trip = vehicle.trips[0]
            if vehicle.on_road and trip.name in ended and len(self._sumo.vehicle.getStops(trip.name)) == 1:
                vehicle.trips, vehicle.free, vehicle.on_road = vehicle.trips[1:], now + street.MIN_LAYOVER_S, False
            elif not vehicle.on_road and now + _PULL_IN_S >= max(vehicle.free, self._drivers.arrives(trip)):
                start = str(trip.line.stops[0].metres - 90)
                self._sumo.vehicle.add(
                    trip.name, trip.line.name, "bus", departPos=start, line=trip.line.route, departLane="0"
                )
                for stop in trip.line.stops:
                    self._sumo.vehicle.setBusStop(trip.name, stop.name, duration=_NO_TIME)
                vehicle.on_road = True
                self._set_holds(trip)

    def _set_holds(self, trip: Trip) -> None:
        left = len(self._sumo.vehicle.getStops(trip.name))
        for place, stop in enumerate(range(len(trip.line.stops) - left, len(trip.line.stops) - 1)):
            if (until := self._drivers.leaves_no_sooner(trip, stop)) != self._until.get((trip.name, stop), 0):
                self._until[trip.name, stop] = until
                self._sumo.vehicle.setStopParameter(trip.name, place, "until", str(max(until - _ZERO, 0)))
                if place == 0 and self._sumo.vehicle.isAtBusStop(trip.name):
                    # SUMO reads `until` only as a bus comes to a stand.
                    stays = max(until - _ZERO - self._sumo.simulation.getTime(), _NO_TIME)
                    self._sumo.vehicle.setBusStop(trip.name, trip.line.stops[stop].name, duration=stays)

    def hear(self, advice: list[dict[str, Any]]) -> None:
        for row in advice:
            if trip := self._trips.get(row["trip"]):
                self._drivers.hear(row, trip, self._midnight)
        for vehicle in (each for each in self._vehicles.values() if each.on_road):
            self._set_holds(vehicle.trips[0])

    def message(self, now: float) -> bytes:
        """Each bus gives its trip and a rough position. One on its layover stands at its next trip's first stop."""
        feed = gtfs.FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": round(self._midnight + now)})
        for name, vehicle in self._vehicles.items():
            if vehicle.trips and (vehicle.free or now > vehicle.trips[0].due[0] - _LEAD_S):
                trip = vehicle.trips[0]
                is_placed = vehicle.on_road and self._sumo.vehicle.getRoadID(trip.name)
                place = self._sumo.vehicle.getPosition(trip.name) if is_placed else trip.line.stops[0].place
                lat, lon = street.lat_lon(*(place + self._noise.normal(0, GPS_ERROR_M, 2)))
                report = {
                    "vehicle": {"id": name},
                    "trip": {"trip_id": trip.name},
                    "position": {"latitude": lat, "longitude": lon},
                }
                feed.entity.add(id=name, vehicle=report)
        return feed.SerializeToString()


def morning(
    folder: Path, trips: list[Trip], day: int, scenario: tj.Scenario | None = None, spec: str = "timetable"
) -> Morning:
    """Without a scenario there is no service, and drivers wait at timepoints unless `spec` is `none`."""
    import libsumo

    passengers, controller, feed, now = _passengers(day), tj.load_controller(spec), _Feed(), _ZERO
    keeps_timetable = spec == "timetable" or bool(controller._keeps_timetable)
    today = _Day(libsumo, trips, day, _Drivers(day, keeps_timetable=keeps_timetable))
    service = scenario and Service(
        Adviser(scenario, controller), [feed], MESSAGE_S, clock=lambda: today._midnight + now
    )  # type: ignore[list-item]
    with tempfile.TemporaryDirectory() as scratch, asyncio.Runner() as runner:
        files = ["-n", folder / "net.xml", "-a", folder / "street.xml", "-r", _routes_file(scratch, passengers)]
        outputs = [
            "--stop-output",
            f"{scratch}/s",
            "--tripinfo-output",
            f"{scratch}/t",
            "--no-step-log",
            "--no-warnings",
        ]
        libsumo.start(["sumo", *map(str, files), *outputs, "--seed", str(day)])
        on_their_way: dict[float, list[dict[str, Any]]] = {}
        while not today.is_over:
            libsumo.simulationStep()
            now += 1
            today.step(now)
            if now in on_their_way:
                today.hear(on_their_way.pop(now))
            if service and now % MESSAGE_S == 0:
                feed.body = today.message(now)
                runner.run(service.poll())
                on_their_way[now + NOTICE_S] = service.advice().advice
        # The last bus sets its passengers down.
        libsumo.simulationStep(now - _ZERO + _LEAD_S)
        libsumo.close()
        calls = {
            (each.attrib["id"], each.attrib["busStop"]): each.attrib
            for each in ElementTree.parse(f"{scratch}/s").getroot()
        }
        rides = {
            each.attrib["id"]: each[0].attrib["vehicle"]
            for each in ElementTree.parse(f"{scratch}/t").iter("personinfo")
        }
    times = {key: (_ZERO + float(call["started"]), _ZERO + float(call["ended"])) for key, call in calls.items()}
    return Morning(
        _visits(trips, calls, times, day),
        _passenger_figures(trips, passengers, rides, times) | _gap_figures(trips, times),
    )


Times = dict[tuple[str, str], tuple[float, float]]
"""By trip and stop, the arrival and the departure."""


def _passenger_figures(
    trips: list[Trip], passengers: dict[str, Any], rides: dict[str, str], times: Times
) -> dict[str, float]:
    """Those count who come while the measured trips are due at their stop, whichever bus they then take."""
    due = defaultdict(list)
    for trip in (each for each in trips if each.is_measured):
        for stop, time in zip(trip.line.stops, trip.due, strict=True):
            due[stop.name].append(time)
    waits, on_board = [], []
    for name, (came, origin, destination) in passengers.items():
        if 0 <= max(due[origin]) - came < CLOSES - OPENS:
            leaves = times[rides[name], origin][1]
            waits.append(leaves - came)
            on_board.append(times[rides[name], destination][0] - leaves)
    return {"waiting_s": np.mean(waits), "weighted_s": 2 * np.mean(waits) + np.mean(on_board), "passengers": len(waits)}


def _excess_wait(calls: list[tuple[Trip, int]], times: Times) -> float:
    def wait(time_of: Any) -> float:
        ordered = sorted((time_of(trip, stop), trip.is_measured) for trip, stop in calls)
        gaps = np.array(
            [late - early for (early, _), (late, is_measured) in itertools.pairwise(ordered) if is_measured]
        )
        return np.sum(gaps**2) / (2 * np.sum(gaps))

    return wait(lambda trip, stop: times[trip.name, trip.line.stops[stop].name][0]) - wait(
        lambda trip, stop: trip.due[stop]
    )


def _gap_figures(trips: list[Trip], times: Times) -> dict[str, float]:
    by_call, by_link = defaultdict(list), defaultdict(list)
    for trip in trips:
        for stop in range(len(trip.line.stops)):
            by_call[trip.line.name, stop].append((trip, stop))
            by_link[trip.line.stops[stop : stop + 2]].append((trip, stop))
    shared = [
        calls for link, calls in by_link.items() if len(link) > 1 and len({trip.line.name for trip, _ in calls}) > 1
    ]
    ends = [[times[trip.name, trip.line.stops[i].name][0] for i in (0, -1)] for trip in trips if trip.is_measured]
    return {
        "excess_wait_s": np.mean([_excess_wait(calls, times) for calls in by_call.values()]),
        "shared_excess_wait_s": np.mean([_excess_wait(calls, times) for calls in shared]),
        "trip_s": np.mean(np.diff(ends)),
    }


def _visits(trips: list[Trip], calls: dict[tuple[str, str], Any], times: Times, day: int) -> list[dict[str, Any]]:
    def clock(seconds: float) -> datetime.datetime:
        return street.date_of(day).replace(tzinfo=None) + datetime.timedelta(seconds=seconds)

    return [
        {
            "service_date": street.date_of(day).date(),
            "route_id": trip.line.route,
            "direction_id": trip.line.direction,
            "trip_id_performed": trip.name,
            "block_id": trip.block,
            "trip_stop_sequence": number + 1,
            "stop_id": stop.name,
            **dict(zip(("stop_lat", "stop_lon"), street.lat_lon(*stop.place), strict=True)),
            "distance": round(np.abs(np.subtract(stop.place, trip.line.stops[max(number - 1, 0)].place)).sum()),
            "timepoint": is_timepoint(trip.line, number),
            "schedule_departure_time": clock(trip.due[number]),
            "actual_arrival_time": clock(times[trip.name, stop.name][0]),
            "actual_departure_time": clock(times[trip.name, stop.name][1]),
            "boarding_1": int(calls[trip.name, stop.name]["loadedPersons"]),
            "alighting_1": int(calls[trip.name, stop.name]["unloadedPersons"]),
        }
        for trip in trips
        for number, stop in enumerate(trip.line.stops)
    ]
