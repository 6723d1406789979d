"""From a scenario's description to its padded arrays. It is plain NumPy, so nothing here compiles or needs a device."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from transitjax.errors import InputError
from transitjax.numerics.indexing import NEVER
from transitjax.numerics.sizes import round_up, step_up
from transitjax.numerics.table import Table, before, host_row
from transitjax.scenario.arrays import connections, gaps, incidents
from transitjax.scenario.arrays.blocks import block_table, trip_table, world_trip_table
from transitjax.scenario.arrays.curves import Curves, Spans, arrival_curves
from transitjax.scenario.arrays.identities import stop_keys, trip_keys
from transitjax.scenario.arrays.network import Components, DueRow, DwellTimes, Limits, NetworkArrays, StopRow
from transitjax.scenario.arrays.passengers import PassengerArrays
from transitjax.scenario.arrays.published import LineTimes, Publisher, gives_times
from transitjax.scenario.arrays.queues import Queues, as_shares, boarding_rate
from transitjax.scenario.arrays.ridership import ridership
from transitjax.scenario.arrays.traced import Sources, with_slowing
from transitjax.scenario.arrays.trips import Window, bus_slots, plan_trips
from transitjax.scenario.arrays.world import WorldArrays, WorldStopRow
from transitjax.scenario.schema.checks import MAX_VISITS
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Incident
from transitjax.scenario.schema.periods import break_times, factor_grid

Tree = TypeVar("Tree")

REPORT_EVERY_S = 15
"""Room is kept for one report in so many seconds of latency, from each bus and each stop."""


def build_network(
    scenario: Scenario, *, disrupted: bool = True, starts: list[np.ndarray] | None = None
) -> NetworkArrays:
    """The arrays of a scenario. Controllers get them with `disrupted=False`. `starts` replaces the planned trips."""
    return Builder(scenario, starts).network(disrupted=disrupted)


def _in_working_precision(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf))), tree)


class Builder:
    """Builds a scenario's arrays, and works out only once what they have in common."""

    def __init__(
        self,
        scenario: Scenario,
        starts: list[np.ndarray] | None = None,
        window: Window | None = None,
        spans: Mapping[int, Spans] | None = None,
    ) -> None:
        """Another `window` changes which trips and passengers count, and neither the timetable nor the clock.

        `spans` gives any lines the passengers of another timetable.
        """
        self.scenario, self._window, self._spans = scenario, window or Window.of(scenario), spans or {}
        self._count_trips(plan_trips(scenario, window) if starts is None else starts)
        lengths = np.array([len(line.stops) for line in scenario.lines])
        self._shape = len(lengths), step_up(int(lengths.max()) + 1, 32, 64)
        self._queues = Queues(scenario, self._shape[1])
        self._receives = connections.receiving_calls(self._queues, self._shape)

        riders, number = self._queues.usual_riders(), np.arange(self._shape[1])
        on_board = before(riders.sum(axis=2))
        arriving, staying = on_board[:, number, number], on_board[:, number, np.minimum(number + 1, number[-1])]
        partners = connections.partner_table(self._queues, alighting_rate=arriving - staying)
        hubs = np.sum(partners.all.exists, axis=-1) > 0
        stops = _stops(scenario, boarding_rate(riders), arriving, staying, receives=self._receives, hubs=hubs)
        self.publisher = Publisher(scenario, np.asarray(stops.usual_dwell))
        rates, companions = ridership(scenario, self._queues, self._shape)
        self._stops = stops
        self._fields: dict[str, Any] = _in_working_precision(
            {
                "stops": Table.of(stops),
                "ridership": rates,
                "companions": companions,
                "partners": partners,
                "destinations": as_shares(riders.sum(axis=2)),
                "destinations_by_kind": as_shares(riders),
                "usual_riders": on_board * stops.headway[..., None],
                **_settings(scenario),
            }
        )
        self._lay_out_trips()

    def _count_trips(self, starts: list[np.ndarray]) -> None:
        self.starts, self._trips_by_line = starts, np.array([len(planned) for planned in starts])
        self._visits = int(self._trips_by_line @ [len(line.stops) for line in self.scenario.lines])
        if self._visits > MAX_VISITS:
            raise InputError(
                f"scenario {self.scenario.name!r}: {self._visits:,} stop visits with warm-up is past the limit of "
                f"{MAX_VISITS:,}; shorten the window or drop lines"
            )

    def _lay_out_trips(self) -> None:
        self._times = [self.publisher.times(i, planned) for i, planned in enumerate(self.starts)]
        trips = trip_table(self.scenario, self.starts)
        tables = {
            "trips": trips,
            "due": _due_table(self._times, round_up(self._visits, 256)),
            "blocks": block_table(self.scenario, self.starts, trips),
        }
        self._fields = self._fields | _in_working_precision(tables)

    def with_starts(self, starts: list[np.ndarray]) -> "Builder":
        """For other planned trips. That is far less work than a new one."""
        other = copy.copy(self)
        vars(other).pop("curves", None)
        other._count_trips(starts)
        other._lay_out_trips()
        return other

    @property
    def most_decisions(self) -> int:
        """Every stop visit, and a call for each early start."""
        return self._visits + int(self._trips_by_line.sum()) * (self.scenario.control.early_start_s > 0)

    @property
    def most_events(self) -> int:
        """Those, and a second round of each visit that receives transfers."""
        return self.most_decisions + int(self._trips_by_line @ self._receives.sum(axis=1))

    def _periods(self, disrupted: bool) -> tuple[np.ndarray, np.ndarray, int]:
        """The times at which factors change, the factors by [line, stop, kind, period], and the padded periods."""
        periods = self.scenario.factors + (self.scenario.disruptions if disrupted else ())
        breaks = np.array(break_times(periods)) - self.scenario.start
        return (
            breaks,
            factor_grid(self.scenario, periods, self._shape[1]),
            round_up(len(breaks) + 1, 4) if periods else 1,
        )

    def network(self, *, disrupted: bool) -> NetworkArrays:
        breaks, factors, periods = self._periods(disrupted)
        spare = periods - len(breaks) - 1
        demand, running = np.moveaxis(np.pad(factors, [(0, 0)] * 3 + [(0, spare)], "edge"), 2, 0)
        latency = self.scenario.control.latency_s
        by_period: dict[str, Any] = {
            "breaks": np.concatenate([[-NEVER], breaks, np.full(spare + 1, NEVER)]),
            "factors": np.stack(with_slowing(self._stops, demand, running, self.scenario.dwell.door_s), axis=-1),
        }
        return NetworkArrays(
            **self._fields,
            **_in_working_precision(by_period),
            buses=round_up(bus_slots(self.scenario, self.starts)),
            reports_kept=step_up(1 + math.ceil(latency / REPORT_EVERY_S), 4, 128) if latency else 1,
        )

    @functools.cached_property
    def curves(self) -> Curves:
        breaks, factors, periods = self._periods(disrupted=True)
        return arrival_curves(
            self.scenario,
            self._queues,
            self.starts,
            self._times,
            breaks,
            factors[:, :, 0],
            periods,
            self._window,
            self._spans,
        )

    def sources(self) -> Sources:
        queue, line, stop = np.array([(queue, *call) for queue, call in self._queues.sources], int).reshape(-1, 3).T
        rate = np.array(list(self._queues.sources.values()), float)
        share = rate / np.maximum(np.bincount(queue, rate)[queue], 1e-30)
        return _in_working_precision(Sources(queue=queue, line=line, stop=stop, share=share))

    def trip_keys(self) -> list[list[int]]:
        return [trip_keys(self.scenario, *each) for each in zip(self.scenario.lines, self.starts, strict=True)]

    def incidents(self, some: Sequence[Incident]) -> incidents.IncidentArrays:
        """Any of the scenario's, in the sizes that all of them need."""
        scenario, columns = self.scenario, self._fields["destinations"].shape[-1]
        gives_up = self._window.closes + np.asarray(self._stops.departure)
        found = incidents.IncidentArrays(
            losses=incidents.losses(scenario, some, self.starts, self._fields["trips"].data.shape[:2]),
            blockages=incidents.blockages(scenario, some),
            destinations=incidents.destinations(scenario, self._queues, columns=columns, gives_up=gives_up),
        )
        return _in_working_precision(found)

    def world(self, network: NetworkArrays, trip_keys: list[list[int]] | None = None) -> WorldArrays:
        """`trip_keys` gives the trips the draws of another timetable's."""
        scenario, curves = self.scenario, self.curves
        passengers = PassengerArrays(
            queues=curves.queues,
            counted=curves.counted,
            members=self._queues.members(),
            mixes=self._queues.mix_table(),  # type: ignore[arg-type]
            transfers=connections.transfer_tables(self._queues, self._shape, self.starts),
            pieces=curves.pieces,
            piece_starts=curves.pieces.all.start,
            piece_index=curves.piece_index,
            search_levels=curves.search_levels,
        )
        trips = world_trip_table(scenario, self.starts, network, trip_keys or self.trip_keys(), self._window)
        measured, keys = np.asarray(trips.all.measured), np.zeros(self._shape)
        for row, line in zip(keys, scenario.lines, strict=True):
            row[: len(line.stops)] = stop_keys(line)
        shared = gaps.shared_gaps(scenario, self.starts, self._times, measured, self._shape)
        fields: dict[str, Any] = {
            "passengers": passengers,
            "stops": Table.of(host_row(WorldStopRow, key=keys, shared_link=shared.link, shared_gap=shared.usual)),
            "trips": trips,
            "published_wait": gaps.published_waits(self._times, measured, self._shape),
            "shared_published_wait": shared.wait,
            "extra_walk": self._queues.extra_walks(),
            "walking_weight": np.array(scenario.weights.walking, float),
            "incidents": self.incidents(scenario.incidents) if scenario.incidents else None,
        }
        differ = any(line.absent_share for line in scenario.lines) or scenario.control.compliance_spread > 0
        return WorldArrays(**_in_working_precision(fields), visits=round_up(self._visits, 256), vehicles_differ=differ)


def bus_weights(scenario: Scenario) -> Components:
    """The weights of the time that is spent at stops and on board, which is all that control can change."""
    return Components._make(getattr(scenario.weights, name) for name in Components._fields)


def _settings(scenario: Scenario) -> dict[str, Any]:
    dwell, control = scenario.dwell, scenario.control
    return {
        "dwell": host_row(
            DwellTimes,
            door=dwell.door_s,
            boarding=dwell.boarding_s,
            alighting=dwell.alighting_s,
            shared=dwell.doors == "shared",
        ),
        "weights": host_row(Components, *bus_weights(scenario)),
        "limits": host_row(
            Limits,
            max_trip_hold=NEVER if control.max_trip_hold_s is None else control.max_trip_hold_s,
            min_hold=control.min_hold_s,
            early_start=control.early_start_s,
            latency=control.latency_s,
            compliance=control.compliance,
            compliance_spread=control.compliance_spread,
            on_time_early=scenario.on_time.early_s,
            on_time_late=scenario.on_time.late_s,
        ),
        "timed_early": np.array(scenario.passengers.timed_early_s, float),
        "passenger_counts": np.array(control.passenger_counts),
    }


def _due_table(times: list[LineTimes], size: int) -> Table[DueRow]:
    rows = np.concatenate([np.stack(line, axis=-1).reshape(-1, len(DueRow._fields)) for line in times])
    return Table.of(DueRow(*np.pad(rows, [(0, size - len(rows)), (0, 0)]).T))


def _stops(
    scenario: Scenario,
    boarding: np.ndarray,
    arriving: np.ndarray,
    staying: np.ndarray,
    *,
    receives: np.ndarray,
    hubs: np.ndarray,
) -> StopRow:
    """From passengers per second: who board by [line, stop, kind], and who arrive and stay on board by [line, stop]."""
    number = np.arange(boarding.shape[1])

    def of_line(field: str) -> np.ndarray:
        return np.array([[getattr(line, field)] for line in scenario.lines], float)

    def of_link(field: str, fill: float) -> np.ndarray:
        values = np.full(boarding.shape[:2], fill, float)
        for row, line in zip(values, scenario.lines, strict=True):
            row[: len(line.stops) - 1] = [getattr(stop, field) for stop in line.stops[:-1]]
        return values

    last_stop = np.array([[len(line.stops) - 1] for line in scenario.lines])
    headway, control, dwell = of_line("headway_s"), scenario.control, scenario.dwell
    on_s, off_s = boarding.sum(axis=-1) * headway * dwell.boarding_s, (arriving - staying) * headway * dwell.alighting_s
    service = dwell.door_s + (on_s + off_s if dwell.doors == "shared" else np.maximum(on_s, off_s))
    # Past the last stop, a harmless link keeps speeds finite.
    run_mean, run_sd, can_hold = of_link("run_mean_s", 1), of_link("run_sd_s", 0), of_link("control", 0)
    arrival = before(service + run_mean)
    return host_row(
        StopRow,
        rate=boarding[..., 0],
        transfer_rate=boarding[..., 1],
        distance=of_link("distance_m", 1),
        run_mean=run_mean,
        run_sd=run_sd,
        max_hold=control.max_hold_share * headway * can_hold,
        can_hold=can_hold,
        slower_kmh=control.slower_kmh * (number < last_stop),
        faster_kmh=control.faster_kmh * (number < last_stop),
        arrival=arrival,
        departure=arrival + service,
        to_end=np.take_along_axis(arrival, last_stop, axis=1) - arrival,
        timepoint=of_link("timepoint", 0),
        judged_on_leaving=np.array([[gives_times(line)] for line in scenario.lines]) & (number < last_stop),
        run_variance=before(run_sd**2),
        usual_load=staying * headway,
        receives=receives,
        next_hub=np.minimum.accumulate(np.where(hubs, number, 10_000)[:, ::-1], axis=1)[:, ::-1],
        last_stop=last_stop,
        headway=headway,
        capacity=of_line("capacity"),
        overtaking=of_line("overtaking"),
    )
