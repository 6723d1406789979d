"""The simulator as an agency: it publishes GTFS-realtime messages, and its drivers follow advice."""

import datetime as dt
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from google.transit import gtfs_realtime_pb2 as gtfs
from jaxtyping import Array

from transitjax.control.base import Controller
from transitjax.control.observation import Observation
from transitjax.live.adviser import Row
from transitjax.live.timetable import Timetable
from transitjax.passengers.visit import Order
from transitjax.scenario.description import Scenario
from transitjax.scenario.parts import Line
from transitjax.scenario.table import NEVER, round_up, take
from transitjax.simulator.day import end_day, score
from transitjax.simulator.events import Slot
from transitjax.simulator.noise import draw_noise
from transitjax.simulator.setting import Setting
from transitjax.simulator.step import observe, step
from transitjax.simulator.world import Today, World, init

LAYOVER_S = 120
"""How long before its planned start a bus shows at its first stop."""


class Drivers(Controller):
    """Each follows its last advice: the hold at the stop that it names, and the speed until told another."""

    advice: Array
    """[line, bus, (trip, stop, hold, speed change)]"""

    def decide(self, observation: Observation) -> Order:
        trip, stop, hold, speed_change = take(self.advice, (observation.line, observation.visit.bus))
        mine = trip == observation.visit.trip
        return Order(jnp.where(mine & (stop == observation.stop), hold, 0), jnp.where(mine, speed_change, 0))


@jax.jit
def _begin(setting: Setting, seed: Array, replication: Array) -> tuple[Today, World]:
    return init(setting, draw_noise(seed, replication, jnp.asarray(True)))


@jax.jit
def _run_until(today: Today, world: World, drivers: Drivers, time: Array) -> World:
    return jax.lax.while_loop(
        lambda world: world.events.line_times.min() <= time,
        lambda world: step(today, world, drivers.decide(observe(today, world))),
        world,
    )


@jax.jit
def _score(today: Today, world: World) -> Array:
    return score(today.network, end_day(today, world))


class SimulatedAgency:
    """One replication of `compare`, on a given date. Without `positions`, buses report only their stop."""

    def __init__(
        self, scenario: Scenario, date: dt.date, seed: int = 0, replication: int = 0, positions: bool = True
    ) -> None:
        self.scenario, self._date, self._positions = scenario, date, positions
        self.origin = Timetable(scenario).midnight_of(date) + scenario.start
        setting = Setting.of(scenario)
        # This day cannot be run again with more room, so each trip has a slot and a group of its own.
        trips = round_up(setting.network.trips.data.shape[1])
        setting = Setting(*(network.with_room(buses=trips, walking_groups=trips + 2) for network in setting))
        self._today, self._world = _begin(setting, np.uint32(seed), np.int32(replication))
        self._planned = np.asarray(self._today.network.trips.all.planned, float)
        self._trip_ids = [{round(trip.departure): trip.trip for trip in line.trips} for line in scenario.lines]
        self._advice = np.full((len(scenario.lines), trips, 4), -1.0)
        self._vehicles: dict[str, tuple[int, int, int]] = {}
        self.first = round(self.origin + self._planned.min() - LAYOVER_S)
        """When the day's first bus shows."""

    @property
    def over(self) -> bool:
        return float(np.min(self._world.events.line_times)) > NEVER / 2

    def score(self) -> float:
        """Weighted seconds per passenger, once the day is over."""
        return float(_score(self._today, self._world))

    def follow(self, advice: Iterable[Row]) -> None:
        """Advice on the last message. It replaces all that came before."""
        self._advice = np.full_like(self._advice, -1)
        for row in advice:
            if row["vehicle"] in self._vehicles:
                line, slot, trip = self._vehicles[row["vehicle"]]
                self._advice[line, slot] = trip, row["sequence"] - 1, row["hold_s"], row["speed_change_kmh"]

    def message(self, time: int) -> bytes:
        """Run on to a time, and say where every bus is."""
        now = time - self.origin
        drivers = Drivers(jnp.asarray(self._advice))
        self._world = world = _run_until(self._today, self._world, drivers, np.array(now))
        buses = Slot(*np.moveaxis(np.asarray(world.events.slots.data, float), -1, 0))
        departures = np.asarray(world.history.buses.departure, float)
        feed = gtfs.FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": time})
        self._vehicles = {}
        for i, slot in np.argwhere(buses.arrival < NEVER / 2).tolist():
            line, trip, stop = self.scenario.lines[i], int(buses.trip[i, slot]), int(buses.stop[i, slot])
            left, planned, closing = departures[i, slot], self._planned[i, trip], buses.kind[i, slot] > 0
            if stop == 0 and not closing and now < planned - LAYOVER_S:
                continue
            if stop == 0 or closing or now < left:
                along = float(stop if stop == 0 or closing else stop - 1)
            else:
                along = stop - min((buses.arrival[i, slot] - now) / (buses.arrival[i, slot] - left), 0.999)
            vehicle = f"{line.line}-{trip + 1}"
            self._vehicles[vehicle] = (i, slot, trip)
            report = feed.entity.add(id=vehicle).vehicle
            report.vehicle.id, report.timestamp = vehicle, time
            self._name_trip(report.trip, i, round(self.scenario.start + planned))
            self._locate(report, line, along)
        return feed.SerializeToString()

    def _name_trip(self, trip: Any, index: int, start: int) -> None:
        line = self.scenario.lines[index]
        trip.trip_id = self._trip_ids[index].get(start) or f"{line.line}@{start}"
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
        number = ahead.stop_sequence
        report.stop_id = ahead.stop
        report.current_stop_sequence = int(np.ceil(along)) + 1 if number is None else number
        report.current_status = report.IN_TRANSIT_TO if share else report.STOPPED_AT
        ends = np.array([(behind.lat, behind.lon), (ahead.lat, ahead.lon)], float)
        if self._positions and np.isfinite(ends).all():
            report.position.latitude, report.position.longitude = ends[0] + share * (ends[1] - ends[0])
