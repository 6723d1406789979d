"""Days under a moved timetable, and the gradient of their scores by the moves."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from transitjax.control.controller import Controller
from transitjax.execution.gradient import Levers, score_gradients
from transitjax.numerics.sizes import round_up
from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.arrays.curves import Steps
from transitjax.scenario.arrays.identities import trip_keys
from transitjax.scenario.arrays.traced import Shifts
from transitjax.scenario.arrays.trips import listed_trips, plan_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.setting import Setting
from transitjax.study.retime.moves import Moves


class MovedDays:
    """The arrays are built anew for each timetable, with the same trips and sizes, so that one program serves."""

    def __init__(self, moves: Moves, controller: Controller) -> None:
        self._moves, self._controller, self._planned = moves, controller, plan_trips(moves.scenario)
        self._sizes: dict[str, int] = {}
        self._keys = Builder(moves.scenario, self._planned).trip_keys()
        self._starts = []
        for line, own, planned in zip(moves.scenario.lines, moves.lines, self._planned, strict=True):
            rows = [-1 if place is None else place for place in listed_trips(moves.scenario, line, planned)]
            self._starts.append(sparse.vstack([own.trips, own.offset], format="csr")[np.array(rows, int)])

    def _size(self, name: str, needed: int, roomy: int) -> int:
        if needed > self._sizes.get(name, -1):
            self._sizes[name] = roomy
        return self._sizes[name]

    def _padded(self, setting: Setting) -> Setting:
        def longer(name: str, array: Any) -> Any:
            size = self._size(name, len(array), round_up(len(array) * 3 // 2))
            return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1), "edge")

        passengers, buses, groups = setting.world.passengers, setting.network.buses, setting.walking_groups
        index, levels, queues = passengers.piece_index, passengers.search_levels, passengers.queues
        passengers = dataclasses.replace(
            passengers,
            # A queue's first bus must also meet the step at which its passengers begin to come.
            queues=queues.with_data(queues.replace(opens=queues.all.opens - 1).data.astype(queues.data.dtype)),
            pieces=passengers.pieces.with_data(longer("pieces", passengers.pieces.data)),
            piece_starts=longer("pieces", passengers.piece_starts),
            piece_index=index and index._replace(pieces=longer("cells", index.pieces)),
            search_levels=self._size("levels", levels, levels + 1),
        )
        # Gaps on shared links are no part of the score.
        waits = setting.world.shared_published_wait[:0]
        setting = setting._replace(
            world=dataclasses.replace(setting.world, passengers=passengers, shared_published_wait=waits)
        )
        return setting.with_room(
            buses=self._size("buses", buses, buses + 8), walking_groups=self._size("groups", groups, groups + 1)
        )

    def setting(self, vector: np.ndarray, unit_s: int = 1) -> tuple[Setting, Steps]:
        """The trips keep the draws that they had before they were moved."""
        starts = [planned + rows @ vector for planned, rows in zip(self._planned, self._starts, strict=True)]
        builder = Builder(self._moves.applied(vector, unit_s), starts)
        return self._padded(Setting.built_by(builder, trip_keys=self._keys)), builder.curves.steps

    def gradients(self, vector: np.ndarray, unit_s: int, **days: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each day's score, and [day, move]. `days` are the named arguments of `score_gradients`."""
        setting, steps = self.setting(vector, unit_s)
        levers = Levers({}, {}, no_shifts(setting))
        scores, found, setting = score_gradients(setting, self._controller, levers, **days)
        self._sizes |= {"buses": setting.network.buses, "groups": setting.walking_groups}
        assert found.timetable is not None
        by_start, by_stop = slopes_by_published_time(found.timetable, steps)
        parts = (
            by_start[:, i, : starts.shape[0]] @ starts + by_stop[:, i, : own.stops.shape[0]] @ own.stops
            for i, (starts, own) in enumerate(zip(self._starts, self._moves.lines, strict=True))
        )
        return scores, np.sum(list(parts), axis=0)


def no_shifts(setting: Setting) -> Shifts:
    """Where a gradient by the timetable is taken."""
    network, pieces = setting.network, np.zeros(len(setting.world.passengers.piece_starts))
    zero: Any = (np.zeros(network.trips.data.shape[:2]), np.zeros(network.shape), pieces, pieces)
    return Shifts(*zero)


def slopes_by_published_time(slopes: Shifts, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """By [day, line, trip] for a trip's start, and by [day, line, stop]. Passengers who aim at a time move with it."""
    by_start, by_stop, people, counted = map(np.array, slopes)
    by_step = -(people[:, steps.piece] * steps.rate + counted[:, steps.piece] * steps.counted_rate)
    np.add.at(np.moveaxis(by_start, 0, -1), (steps.line, steps.trip), by_step.T)
    np.add.at(np.moveaxis(by_stop, 0, -1), (steps.line, steps.stop), by_step.T)
    return by_start, by_stop


def keys_as_before(builder: Builder, before: Scenario) -> list[list[int]]:
    """Keys for the trips of a moved timetable, under which each listed trip keeps its draws though it has no id."""
    keys = builder.trip_keys()
    for own, line, old, starts in zip(keys, builder.scenario.lines, before.lines, builder.starts, strict=True):
        places = listed_trips(builder.scenario, line, starts)
        simulated = [(i, place) for i, place in enumerate(places) if place is not None]
        old_starts = np.array([old.trips[place].departure - before.start for _, place in simulated])
        for (i, _), key in zip(simulated, trip_keys(before, old, old_starts), strict=True):
            own[i] = key
    return keys
