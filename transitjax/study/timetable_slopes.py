"""The gradient of a day by its published times."""

from typing import Any

import numpy as np

from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.arrays.traced import Shifts
from transitjax.simulator.setting import Setting


def no_shifts(setting: Setting) -> Shifts:
    """Where a gradient by the timetable is taken."""
    network, pieces = setting.network, np.zeros(len(setting.world.passengers.piece_starts))
    zero: Any = (np.zeros(network.trips.data.shape[:2]), np.zeros(len(network.due.data)), pieces, pieces)
    return Shifts(*zero)


def slopes_by_published_time(slopes: Shifts, builder: Builder) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each line, by [day, trip] for a start, and by [day, trip, stop] for a time that is counted from it.

    Passengers who aim at a time move with it.
    """
    by_start, by_visit, people, counted = map(np.array, slopes)
    steps, trips = builder.curves.steps, np.array([len(each) for each in builder.starts])
    stops = np.array([len(line.stops) for line in builder.scenario.lines])
    firsts = np.cumsum([0, *(trips * stops)])
    by_step = -(people[:, steps.piece] * steps.rate + counted[:, steps.piece] * steps.counted_rate)
    np.add.at(np.moveaxis(by_start, 0, -1), (steps.line, steps.trip), by_step.T)
    np.add.at(by_visit.T, firsts[steps.line] + steps.trip * stops[steps.line] + steps.stop, by_step.T)
    return (
        [by_start[:, i, :count] for i, count in enumerate(trips)],
        [by_visit[:, firsts[i] : firsts[i + 1]].reshape(len(by_visit), trips[i], stops[i]) for i in range(len(trips))],
    )
