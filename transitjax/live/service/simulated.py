"""The simulator as an agency: it publishes GTFS-realtime messages, and its drivers follow advice."""

import datetime as dt
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from google.transit import gtfs_realtime_pb2 as gtfs
from jaxtyping import Array

from transitjax.control.controller import Controller
from transitjax.control.estimate.observation import Observation
from transitjax.control.estimate.reports import Detail
from transitjax.control.orders import Order
from transitjax.execution.devices import cpus
from transitjax.live.advice.rows import Row
from transitjax.live.feed.timetable import midnight_of, zone_of
from transitjax.numerics.indexing import NEVER, NOWHERE, take
from transitjax.numerics.sizes import round_up
from transitjax.scenario.earth import METRES_PER_DEGREE
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line
from transitjax.simulator.day import end_day, run
from transitjax.simulator.draws import Luck
from transitjax.simulator.figures import figures
from transitjax.simulator.setting import Setting
from transitjax.simulator.state import CLOSING, State, begin_day

LAYOVER_S = 120
"""How long before its planned start a bus shows at its first stop."""

Changes = list[tuple[tuple[int | slice, ...], float]]


class Drivers(Controller):
    """Each remembers what it was told of each stop. It holds until the time given, within the scenario's limits."""

    orders: Array
    """[line, trip, stop, (when to leave, or -NEVER for no hold; speed change; head start)]"""

    def decide(self, observation: Observation) -> Order:
        until, speed_change, head_start = take(
            self.orders, (observation.line, observation.visit.trip, observation.stop)
        )
        waits = observation.at_timepoint & (jnp.abs(until - observation.published_departure) < 1)
        hold = jnp.where(waits, observation.hold_left, observation.max_hold)
        until = jnp.where(waits, observation.published_departure, until)
        return Order(jnp.where(observation.early_start > 0, -head_start, hold), speed_change, until)


_begin = jax.jit(functools.partial(begin_day, detail=Detail.NOTHING))
_run_until = jax.jit(run)


@jax.jit
def _score(setting: Setting, state: State) -> Array:
    return figures(setting, end_day(setting, state)).weighted_s


class SimulatedAgency:
    """One replication of `compare`, on a given date. Without `positions`, buses report only their stop.

    With a `gps_error_m`, the standard deviation to the north and to the east, they report only their position.
    """

    def __init__(
        self,
        scenario: Scenario,
        date: dt.date,
        seed: int = 0,
        replication: int = 0,
        positions: bool = True,
        gps_error_m: float = 0,
    ) -> None:
        self.scenario, self._date, self._positions, self._gps_error_m = scenario, date, positions, gps_error_m
        self.origin = midnight_of(date, zone_of(scenario)) + scenario.start
        self._random = np.random.default_rng([seed, replication])
        setting = Setting.of(scenario)
        # This day cannot be run again with more room, so each trip has a slot and a group of its own.
        trips = round_up(setting.network.no_trip + 1)
        self._setting = jax.device_put(setting.with_room(buses=trips, walking_groups=trips + 2), cpus()[0])
        self._luck = Luck.of_day(np.uint32(seed), replication)
        self._state = _begin(self._setting, self._luck)
        self._planned = np.asarray(self._state.plan.all.planned, float)
        self._listed = [{round(trip.departure): trip for trip in line.trips} for line in scenario.lines]
        blocks = setting.network.blocks
        self._blocks = None if blocks is None else np.asarray(blocks.data)[..., :3].astype(int)
        """[line, trip, (whether it follows another, the next one's line, the next one)]"""
        lines, stops = setting.network.shape
        self._orders = np.tile([-NEVER, 0, 0], (lines, trips, stops, 1))
        self._vehicles: dict[str, tuple[int, int, int]] = {}
        self._losses: Any = setting.world.incidents and setting.world.incidents.losses.all
        self._breaking: dict[str, Any] = {}
        """The last report of each vehicle that has broken down. It goes on sending that."""
        self.first = round(self.origin + self._planned.min() - LAYOVER_S)
        """When the day's first bus shows."""

    @property
    def over(self) -> bool:
        return float(np.min(self._state.agenda.line_times)) > NEVER / 2

    def score(self) -> float:
        """Weighted seconds per passenger, once the day is over."""
        return float(_score(self._setting, self._state))

    def heard(self, advice: Iterable[Row]) -> Changes:
        """Advice on the last message, as the entries of `Drivers.orders` that it changes."""
        changes: Changes = []
        for row in (row for row in advice if row["vehicle"] in self._vehicles):
            line, trip, stop = self._vehicles[row["vehicle"]]
            stops = [each.stop for each in self.scenario.lines[line].stops]
            own = row["trip"] == self._trip_id(line, trip)
            at = (line, trip) if own or self._blocks is None else tuple(self._blocks[line, trip, 1:].tolist())
            if at[0] == NOWHERE:
                continue
            held = row["depart_at"] - self.origin if row["hold_s"] else -NEVER
            if row["hold_s"] or not row["at_stop"]:
                changes.append(((*at, row["sequence"] - 1, 0), held))
            if row["sequence"] == 1:
                changes.append(((*at, 0, 2), max(self._planned[at] + self.origin - row["arrival"], 0)))
            # A speed holds until the driver is told another.
            if row["speed_from"] == row["stop"]:
                changes.append(((*at, slice(row["sequence"] - 1, None), 1), row["speed_change_kmh"]))
            elif row["speed_from"] in stops[stop:]:
                changes.append(
                    ((line, trip, slice(stops.index(row["speed_from"], stop), None), 1), row["speed_change_kmh"])
                )
        return changes

    def follow(self, changes: Changes) -> None:
        for entry, value in changes:
            self._orders[entry] = value

    def run_until(self, time: int) -> None:
        drivers = Drivers(jax.device_put(self._orders.astype(np.float32), cpus()[0]))
        self._state = _run_until(self._setting, drivers, self._luck, self._state, np.array(time - self.origin))

    def message(self, time: int, sent: int | None = None) -> bytes:
        """Run on to a time, and say where every bus is, in a message that may be `sent` later."""
        self.run_until(time)
        now, (vehicles, slots) = time - self.origin, jax.device_get((self._state.vehicles, self._state.agenda.slots))
        buses, upcoming = vehicles.all, slots.all
        feed = gtfs.FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": sent or time})
        self._vehicles = {}
        for i, slot in np.argwhere(upcoming.time < NEVER / 2).tolist():
            line, trip, stop = self.scenario.lines[i], int(upcoming.trip[i, slot]), int(buses.stop[i, slot])
            left, planned, closing = (
                float(buses.standing.departure[i, slot]),
                self._planned[i, trip],
                buses.phase[i, slot] == CLOSING,
            )
            follows = self._blocks is not None and self._blocks[i, trip, 0]
            if stop == 0 and not closing and not follows and now < planned - LAYOVER_S:
                continue
            is_lost = self._losses is not None and self._losses.lost_from[i, trip] <= now
            if is_lost and stop == 0:
                continue
            if stop == 0 or closing or now < left:
                along = float(stop if stop == 0 or closing else stop - 1)
            else:
                along = stop - min((buses.arrival[i, slot] - now) / (buses.arrival[i, slot] - left), 0.999)
            listed = self._listed[i].get(self._start(i, trip))
            vehicle = (listed and listed.block) or f"{line.line}-{trip + 1}"
            self._vehicles[vehicle] = (i, trip, int(along))
            report = feed.entity.add(id=vehicle).vehicle
            report.vehicle.id, report.timestamp = vehicle, time
            self._name_trip(report.trip, i, trip)
            self._locate(report, line, along)
            if is_lost:
                self._breaking[vehicle] = report
        self._add_incidents(feed, time)
        return feed.SerializeToString()

    def _add_incidents(self, feed: Any, time: int) -> None:
        for vehicle in self._breaking.keys() - self._vehicles.keys():
            report = feed.entity.add(id=vehicle).vehicle
            report.CopyFrom(self._breaking[vehicle])
            report.timestamp = time
        if self._losses is not None:
            is_cancelled = (self._losses.lost_from < -NEVER / 2) & (self._losses.known_from <= time - self.origin)
            for line, trip in np.argwhere(is_cancelled & (self._planned < NEVER / 2)).tolist():
                update = feed.entity.add(id=f"cancelled {line} {trip}").trip_update
                self._name_trip(update.trip, line, trip)
                update.trip.schedule_relationship = update.trip.CANCELED

    def _start(self, line: int, trip: int) -> int:
        return round(self.scenario.start + self._planned[line, trip])

    def _trip_id(self, line: int, trip: int) -> str:
        listed = self._listed[line].get(start := self._start(line, trip))
        return (listed and listed.trip) or f"{self.scenario.lines[line].line}@{start}"

    def _name_trip(self, trip: Any, index: int, number: int) -> None:
        line, start = self.scenario.lines[index], self._start(index, number)
        trip.trip_id = self._trip_id(index, number)
        trip.route_id = line.route_id or line.line
        if line.direction_id in ("0", "1"):
            trip.direction_id = int(line.direction_id)
        days = min(start // 86400, 0)
        start -= 86400 * days
        trip.start_date = f"{self._date + dt.timedelta(days):%Y%m%d}"
        trip.start_time = f"{start // 3600:02d}:{start // 60 % 60:02d}:{start % 60:02d}"

    def _locate(self, report: Any, line: Line, along: float) -> None:
        """`along` counts stops from 0, and is whole for a bus that stands at one."""
        behind, ahead, share = line.stops[int(along)], line.stops[int(np.ceil(along))], along % 1
        ends = np.array([(behind.lat, behind.lon), (ahead.lat, ahead.lon)], float)
        if mapped := self._positions and np.isfinite(ends).all():
            degrees = self._gps_error_m / METRES_PER_DEGREE / np.array([1, np.cos(np.radians(ends[0, 0]))])
            place = ends[0] + share * (ends[1] - ends[0]) + self._random.normal(0, degrees)
            report.position.latitude, report.position.longitude = place
        if not (mapped and self._gps_error_m):
            report.stop_id = ahead.stop
            report.current_stop_sequence = (
                int(np.ceil(along)) + 1 if ahead.stop_sequence is None else ahead.stop_sequence
            )
            report.current_status = report.IN_TRANSIT_TO if share else report.STOPPED_AT
