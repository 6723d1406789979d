"""Days under a moved timetable, and the gradient of their scores by the moves."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from transitjax.control.controller import Controller
from transitjax.execution.gradient import Levers, day_gradients
from transitjax.numerics.sizes import round_up
from transitjax.retiming.blocks import Blocks
from transitjax.retiming.moves import Moves
from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.arrays.identities import trip_keys
from transitjax.scenario.arrays.trips import listed_trips, plan_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.setting import Setting
from transitjax.study.compare.measures import daily_figures
from transitjax.study.timetable_slopes import no_shifts, slopes_by_published_time

Figures = dict[str, np.ndarray]


class MovedDays:
    """The arrays are built anew for each timetable, with the same trips and sizes, so that one program serves."""

    def __init__(self, moves: Moves, controller: Controller) -> None:
        self._moves, self._controller, scenario = moves, controller, moves.scenario
        # Trips that are given blocks are run from their beginning.
        lines = [
            line.replace(trips=[trip.replace(block=f"{i} {j}") for j, trip in enumerate(line.trips)])
            for i, line in enumerate(scenario.lines)
        ]
        self._planned = plan_trips(scenario.replace(lines=lines) if moves.rules.more_buses else scenario)
        self._sizes: dict[str, int] = {}
        self._keys = Builder(scenario, self._planned).trip_keys()
        self._listed = []
        """By line and simulated trip, the listed one that it is, or that it moves with."""
        for line, today, planned in zip(scenario.lines, moves.today.starts, self._planned, strict=True):
            nearest = np.abs(planned[:, None] + scenario.start - today).argmin(axis=1)
            places = zip(listed_trips(scenario, line, planned), nearest, strict=True)
            self._listed.append(np.array([near if place is None else place for place, near in places], int))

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

    def _builder(self, vector: np.ndarray, blocks: Blocks) -> Builder:
        moves = self._moves
        each_line = zip(self._planned, self._listed, moves.times(vector).starts, moves.today.starts, strict=True)
        starts = [planned + (new - old)[listed] for planned, listed, new, old in each_line]
        return Builder(moves.applied(vector, blocks), starts)

    def _setting(self, builder: Builder) -> Setting:
        """The trips keep the draws that they had before they were moved."""
        return self._padded(Setting.built_by(builder, trip_keys=self._keys))

    def figures(self, vector: np.ndarray, blocks: Blocks, **days: Any) -> Figures:
        """Each day's. `days` are the named arguments of a `Batch`."""
        return daily_figures(self._setting(self._builder(vector, blocks)), self._controller, **days)

    def gradients(
        self, vector: np.ndarray, blocks: Blocks, prices: Mapping[str, float], **days: Any
    ) -> tuple[Figures, np.ndarray]:
        """Each day's figures, and by [day, move] the gradient of their priced sum."""
        setting = self._setting(builder := self._builder(vector, blocks))
        levers = Levers({}, {}, no_shifts(setting))
        figures, found, setting = day_gradients(setting, self._controller, levers, prices=prices, **days)
        self._sizes |= {"buses": setting.network.buses, "groups": setting.walking_groups}
        assert found.timetable is not None
        total = np.zeros((days["replications"], self._moves.size))
        slopes = slopes_by_published_time(found.timetable, builder)
        for own, listed, by_start, by_stop in zip(self._moves.lines, self._listed, *slopes, strict=True):
            marks = own.marks[(listed[:, None] * len(own.cuts) + np.arange(len(own.cuts))).ravel()]
            total += by_start @ own.starts[listed] + (by_stop @ own.spread.T).reshape(len(total), -1) @ marks
        return figures, total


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
