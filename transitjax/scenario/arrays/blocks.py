"""Trips as arrays, with the vehicles that run them."""

import itertools

import numpy as np

from transitjax.numerics.indexing import NEVER, NOWHERE
from transitjax.numerics.sizes import round_up
from transitjax.numerics.table import Table, host_row
from transitjax.scenario.arrays.identities import key_of
from transitjax.scenario.arrays.network import BlockRow, NetworkArrays, TripRow
from transitjax.scenario.arrays.published import LONGEST_LAYOVER_S
from transitjax.scenario.arrays.trips import Window, listed_trips
from transitjax.scenario.arrays.world import WorldTripRow
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Trip
from transitjax.scenario.schema.timetable_checks import listed_blocks

Place = tuple[int, int]
"""A line, and one of its simulated trips."""


def trip_table(scenario: Scenario, starts: list[np.ndarray]) -> Table[TripRow]:
    # Every line has at least one row of padding, to which a look-up past the end is clipped.
    shape = len(starts), round_up(max(map(len, starts)) + 1)
    planned, (headway, first_visit, dispatch_sd), visits = np.full(shape, NEVER), np.zeros((3, *shape)), 0
    for i, (line, own) in enumerate(zip(scenario.lines, starts, strict=True)):
        count = len(own)
        planned[i, :count] = own
        headway[i], headway[i, 1:count] = line.headway_s, np.diff(own)
        first_visit[i, :count] = visits + len(line.stops) * np.arange(count)
        dispatch_sd[i, :count] = line.dispatch_sd_s
        visits += count * len(line.stops)
    return Table.of(
        host_row(TripRow, planned=planned, headway=headway, first_visit=first_visit, dispatch_sd=dispatch_sd)
    )


def _simulated_blocks(scenario: Scenario, starts: list[np.ndarray]) -> list[tuple[int, list[tuple[Place, Trip]]]]:
    """For each block, the line of its first listed trip, and in order those of its trips that are simulated."""
    simulated = {
        (i, listed): (i, trip)
        for i, line in enumerate(scenario.lines)
        for trip, listed in enumerate(listed_trips(scenario, line, starts[i]))
    }
    return [
        (trips[0][0], [(simulated[i, j], scenario.lines[i].trips[j]) for i, j in trips if (i, j) in simulated])
        for trips in listed_blocks(scenario).values()
    ]


def block_table(scenario: Scenario, starts: list[np.ndarray], trips: Table[TripRow]) -> Table[BlockRow] | None:
    """None if no vehicle runs two trips."""
    planned = trips.all.planned
    rows = host_row(BlockRow, *np.zeros((len(BlockRow._fields), *planned.shape)))
    rows.next_line[:] = NOWHERE
    for _, block in _simulated_blocks(scenario, starts):
        for (trip, _), (following, listed) in itertools.pairwise(block):
            rows.next_line[trip], rows.next_trip[trip] = following
            rows.next_planned[trip] = planned[following]
            rows.layover[trip] = scenario.lines[following[0]].min_layover_s + listed.deadhead_s
            rows.follows[following] = 1
    return Table.of(rows) if rows.follows.any() else None


def world_trip_table(
    scenario: Scenario, starts: list[np.ndarray], network: NetworkArrays, keys: list[list[int]], window: Window
) -> Table[WorldTripRow]:
    """`keys` are the trips', by line. A trip with no block has a vehicle of its own."""
    trips = network.trips.all
    rows = host_row(WorldTripRow, *np.zeros((len(WorldTripRow._fields), *trips.planned.shape)))
    for i, (line, own) in enumerate(zip(scenario.lines, starts, strict=True)):
        rows.key[i, : len(own)] = rows.vehicle_key[i, : len(own)] = keys[i]
        rows.measured[i, : len(own)] = (own >= window.opens) & (own < window.closes)
        rows.absent_share[i], rows.min_layover[i] = line.absent_share, line.min_layover_s
    due_at = network.due.all.arrival
    for first_line, block in _simulated_blocks(scenario, starts):
        for trip, listed in block:
            rows.vehicle_key[trip] = key_of("block", listed.block)
            rows.absent_share[trip] = scenario.lines[first_line].absent_share
        for (trip, _), (following, listed) in itertools.pairwise(block):
            end = trips.planned[trip] + due_at[int(trips.first_visit[trip]) + len(scenario.lines[trip[0]].stops) - 1]
            is_layover = trips.planned[following] - end - listed.deadhead_s <= LONGEST_LAYOVER_S
            rows.layover_measured[following] = rows.measured[following] * is_layover
    return Table.of(rows)
