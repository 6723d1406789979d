"""Trips as arrays, with the vehicles that run them."""

import itertools

import numpy as np

from transitjax.numerics.table import NEVER, NOWHERE, Table, round_up
from transitjax.scenario.arrays.network import BlockRow, TripRow, VehicleRow
from transitjax.scenario.arrays.trips import listed_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.timetable_checks import listed_blocks


def trip_table(scenario: Scenario, starts: list[np.ndarray], padding: int) -> Table[TripRow]:
    # One trip of padding at least, which every look-up past the end is clipped to.
    table = np.zeros((len(TripRow._fields), len(starts), round_up(max(map(len, starts)) + 1) + padding))
    table[0] = NEVER
    visits = 0
    for i, (line, planned) in enumerate(zip(scenario.lines, starts, strict=True)):
        count = len(planned)
        table[1, i] = line.headway_s
        table[0, i, :count] = planned
        table[1, i, 1:count] = np.diff(planned)
        table[2, i, :count] = (planned >= 0) & (planned < scenario.end - scenario.start)
        table[3, i, :count] = visits + len(line.stops) * np.arange(count)
        table[4, i, :count] = line.dispatch_sd_s
        table[5, i] = scenario.control.compliance
        visits += count * len(line.stops)
    return Table.of(TripRow(*table))


def vehicle_tables(
    scenario: Scenario, starts: list[np.ndarray], trips: Table[TripRow]
) -> tuple[Table[BlockRow] | None, Table[VehicleRow] | None]:
    """A trip with no block is a block of one. A table that would say nothing is None."""
    planned, first_visit = np.asarray(trips.all.planned), np.asarray(trips.all.first_visit)
    simulated = {
        (i, place): (i, trip)
        for i, line in enumerate(scenario.lines)
        for trip, place in enumerate(listed_trips(scenario, line, starts[i]))
    }
    blocks = np.zeros((*planned.shape, len(BlockRow._fields)))
    blocks[..., 1] = NOWHERE
    absent = np.array([[line.absent_share] for line in scenario.lines]) + np.zeros_like(planned)
    vehicles = np.stack([first_visit, absent], axis=-1)
    for listed in listed_blocks(scenario).values():
        chain = [simulated[trip] for trip in listed if trip in simulated]
        deadhead = {simulated.get((i, j)): scenario.lines[i].trips[j].deadhead_s for i, j in listed}
        for trip in chain:
            vehicles[trip] = first_visit[chain[0]], scenario.lines[listed[0][0]].absent_share
        for trip, successor in itertools.pairwise(chain):
            layover = scenario.lines[successor[0]].min_layover_s + deadhead[successor]
            blocks[trip][1:] = *successor, planned[successor], layover
            blocks[successor][0] = 1
    return (
        Table.of(BlockRow(*np.moveaxis(blocks, -1, 0))) if blocks[..., 0].any() else None,
        Table.of(VehicleRow(*np.moveaxis(vehicles, -1, 0)))
        if absent.any() or scenario.control.compliance_spread
        else None,
    )
