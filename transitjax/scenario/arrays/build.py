"""From a scenario's description to its padded arrays. Plain NumPy, so nothing here compiles."""

from typing import Any

import jax
import numpy as np

from transitjax.errors import InputError
from transitjax.numerics.table import NEVER, Table, before, host_row, round_up, step_up
from transitjax.scenario.arrays import connections
from transitjax.scenario.arrays.blocks import trip_table, vehicle_tables
from transitjax.scenario.arrays.curves import Curves, arrival_curves
from transitjax.scenario.arrays.network import Components, DueRow, DwellTimes, Limits, NetworkArrays, StopRow
from transitjax.scenario.arrays.published import LineTimes, Publisher, gives_times
from transitjax.scenario.arrays.queues import Queues, as_shares, boarding_rate
from transitjax.scenario.arrays.ridership import ridership
from transitjax.scenario.arrays.traced import slowed
from transitjax.scenario.arrays.trips import bus_slots, plan_trips
from transitjax.scenario.schema.checks import MAX_VISITS
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.periods import break_times, factor_grid


def build_network(
    scenario: Scenario, *, disrupted: bool = True, starts: list[np.ndarray] | None = None, padding: int = 0
) -> NetworkArrays:
    """The arrays of a scenario. Controllers get them with `disrupted=False`.

    `starts` replaces the planned trips, and `padding` adds that many spare stops, trips and buses.
    """
    return build(scenario, disrupted, starts, padding)[0]


def build(
    scenario: Scenario, disrupted: bool, starts: list[np.ndarray] | None, padding: int
) -> tuple[NetworkArrays, Curves]:
    starts = plan_trips(scenario) if starts is None else starts
    lengths = np.array([len(line.stops) for line in scenario.lines])
    trips_by_line = np.array([len(planned) for planned in starts])
    if (visits := int(trips_by_line @ lengths)) > MAX_VISITS:
        raise InputError(
            f"scenario {scenario.name!r}: {visits:,} stop visits with warm-up is past the limit of "
            f"{MAX_VISITS:,}; shorten the window or drop lines"
        )
    shape = len(lengths), step_up(int(lengths.max()) + 1, 32, 64) + padding
    padded_visits = round_up(visits, 256) + padding

    queues = Queues(scenario, shape[1])
    riders = queues.usual_riders()
    per_headway = riders.sum(axis=2) * np.array([line.headway_s for line in scenario.lines])[:, None, None]
    usual_riders = before(per_headway)
    incoming, outgoing = connections.incoming(queues, shape), connections.outgoing(queues, shape)
    partners = connections.partners(queues, shape)
    receives = np.asarray((incoming < len(queues.connections)).any(axis=-1))
    stops = _stops(scenario, boarding_rate(riders), usual_riders, receives, np.sum(partners.exists, axis=-1) > 0)

    trips = trip_table(scenario, starts, padding)
    blocks, vehicles = vehicle_tables(scenario, starts, trips)
    publisher = Publisher(scenario, np.asarray(stops.departure - stops.arrival))
    times = [publisher.times(i, planned) for i, planned in enumerate(starts)]
    published_wait: Any = _published_wait(times, np.asarray(trips.all.measured), shape)

    periods = scenario.factors + (scenario.disruptions if disrupted else ())
    breaks = np.array(break_times(periods)) - scenario.start
    spare = round_up(len(breaks) + 1, 4) - len(breaks) - 1 if periods else 0
    factors = factor_grid(scenario, periods, shape[1])
    curves = arrival_curves(scenario, queues, starts, times, breaks, factors[:, :, 0], len(breaks) + 1 + spare)

    dwell, control = scenario.dwell, scenario.control
    factors = np.pad(factors, [(0, 0)] * 3 + [(0, spare)], "edge")
    budget = NEVER if control.max_trip_hold_s is None else control.max_trip_hold_s
    limits = budget, control.min_hold_s, control.early_start_s, control.latency_s, control.compliance_spread
    rates, companions = ridership(scenario, queues, shape)
    events = visits + trips_by_line @ (receives.sum(axis=1) + (control.early_start_s > 0))
    fields: dict[str, Any] = {
        "stops": Table.of(stops._replace(published_wait=published_wait)),
        "trips": trips,
        "due": due_table(times, padded_visits),
        "blocks": blocks,
        "vehicles": vehicles,
        "queues": curves.queues,
        "sharing": queues.sharing(),
        "ridership": rates,
        "companions": companions,
        "timed_early": np.array(scenario.passengers.timed_early_s, float),
        "pieces": curves.pieces,
        "piece_starts": curves.pieces.all.start,
        "piece_index": curves.piece_index,
        "destinations": as_shares(riders),
        "usual_riders": usual_riders,
        "connections": connections.connection_table(queues),
        "incoming": incoming,
        "outgoing": outgoing,
        "rejoining": connections.rejoining(incoming, outgoing, len(queues.connections)),
        "partners": Table.of(partners),
        "breaks": np.concatenate([[-NEVER], breaks, np.full(spare + 1, NEVER)]),
        "factors": factors,
        "slowed": slowed(stops, factors, dwell.door_s),
        "dwell": host_row(DwellTimes, dwell.door_s, dwell.boarding_s, dwell.alighting_s, dwell.doors == "shared"),
        "weights": host_row(Components, **dict(scenario.weights)),
        "limits": host_row(Limits, *limits, scenario.on_time.early_s, scenario.on_time.late_s),
        "passenger_counts": np.array(scenario.control.passenger_counts),
        "events": np.array(events, np.int32),
    }
    return NetworkArrays(
        **jax.device_put(fields),
        buses=round_up(bus_slots(scenario, starts)) + padding,
        visits=padded_visits,
        walking_groups=connections.walking_groups(queues, starts),
        reports=_reports(scenario),
        search_levels=curves.search_levels,
    ), curves


def _reports(scenario: Scenario) -> int:
    """A power of two, with room for several times the usual number of visits."""
    usual = scenario.control.latency_s * sum(len(line.stops) / line.headway_s for line in scenario.lines)
    return 2 ** int(4 * usual + 64).bit_length() if scenario.control.latency_s else 0


def due_table(times: list[LineTimes], size: int) -> Table[DueRow]:
    rows = np.concatenate([np.stack(line, axis=-1).reshape(-1, len(DueRow._fields)) for line in times])
    return Table.of(DueRow(*np.pad(rows, [(0, size - len(rows)), (0, 0)]).T))


def _published_wait(times: list[LineTimes], measured: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    waits = np.zeros(shape)
    for wait, line, flags in zip(waits, times, measured, strict=True):
        # The day's first trip has no gap.
        gaps = line.gap[1:][flags[1 : len(line.gap)] > 0]
        wait[: gaps.shape[1]] = (gaps**2).sum(axis=0) / np.maximum(2 * gaps.sum(axis=0), 1e-9)
    return waits


def _stops(
    scenario: Scenario, rates: np.ndarray, usual_riders: np.ndarray, receives: np.ndarray, hubs: np.ndarray
) -> StopRow:
    width = rates.shape[1]
    number = np.arange(width)

    def of_line(field: str) -> np.ndarray:
        return np.array([[getattr(line, field)] for line in scenario.lines], float)

    def of_link(field: str, fill: float) -> np.ndarray:
        values = np.full(rates.shape[:2], fill, float)
        for row, line in zip(values, scenario.lines, strict=True):
            row[: len(line.stops) - 1] = [getattr(stop, field) for stop in line.stops[:-1]]
        return values

    last_stop = np.array([[len(line.stops) - 1] for line in scenario.lines])
    headway, control, dwell = of_line("headway_s"), scenario.control, scenario.dwell
    boarding = rates.sum(axis=-1) * headway * dwell.boarding_s
    staying = usual_riders[:, number, np.minimum(number + 1, width - 1)]
    alighting = (usual_riders[:, number, number] - staying) * dwell.alighting_s
    service = dwell.door_s + (boarding + alighting if dwell.doors == "shared" else np.maximum(boarding, alighting))
    # Past the last stop, a harmless link keeps speeds finite.
    run_mean, run_sd, can_hold = of_link("run_mean_s", 1), of_link("run_sd_s", 0), of_link("control", 0)
    arrival = before(service + run_mean)
    return host_row(
        StopRow,
        rate=rates[..., 0],
        transfer_rate=rates[..., 1],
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
        published_wait=0,
        run_variance=before(run_sd**2),
        usual_load=staying,
        receives=receives,
        next_hub=np.minimum.accumulate(np.where(hubs, number, 10_000)[:, ::-1], axis=1)[:, ::-1],
        last_stop=last_stop,
        headway=headway,
        capacity=of_line("capacity"),
        overtaking=of_line("overtaking"),
    )
