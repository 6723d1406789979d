"""Days under a moved timetable, and the gradient of their scores by the moves."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy import sparse

from transitjax.control.base import Controller
from transitjax.execution.gradient import Levers, score_gradients
from transitjax.numerics.table import Table, round_up
from transitjax.scenario.arrays.build import build
from transitjax.scenario.arrays.curves import Steps
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.arrays.traced import Shifts
from transitjax.scenario.arrays.trips import listed_trips, plan_trips
from transitjax.simulator.setting import Setting
from transitjax.study.retime.moves import Moves


class MovedDays:
    """The arrays are built anew for each timetable, with the same trips and sizes, so that one program serves."""

    def __init__(self, moves: Moves, controller: Controller) -> None:
        self._moves, self._controller, self._planned = moves, controller, plan_trips(moves.scenario)
        self._sizes: dict[str, int] = {}
        self._starts = []
        for line, own, planned in zip(moves.scenario.lines, moves.lines, self._planned, strict=True):
            rows = [-1 if place is None else place for place in listed_trips(moves.scenario, line, planned)]
            self._starts.append(sparse.vstack([own.trips, own.offset], format="csr")[np.array(rows, int)])

    def _size(self, name: str, needed: int, roomy: int) -> int:
        if needed > self._sizes.get(name, -1):
            self._sizes[name] = roomy
        return self._sizes[name]

    def _padded(self, network: NetworkArrays) -> NetworkArrays:
        def longer(name: str, array: Any) -> Any:
            size = self._size(name, len(array), round_up(len(array) * 3 // 2))
            return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1), "edge")

        index, queues = network.piece_index, network.queues.all
        # A queue's first bus must also meet the step at which its passengers begin to come.
        sooner = queues._replace(opens=queues.opens - 1, counted_from=queues.counted_from - 1)
        return dataclasses.replace(
            network,
            queues=Table.of(sooner),
            pieces=Table(longer("pieces", network.pieces.data), network.pieces.row_type),
            piece_starts=longer("pieces", network.piece_starts),
            piece_index=index and index._replace(pieces=longer("cells", index.pieces)),
            search_levels=self._size("levels", network.search_levels, network.search_levels + 1),
            buses=self._size("buses", network.buses, network.buses + 8),
            walking_groups=self._size("groups", network.walking_groups, network.walking_groups + 1),
        )

    def setting(self, vector: np.ndarray, unit_s: int = 1) -> tuple[Setting, Steps]:
        scenario = self._moves.applied(vector, unit_s)
        starts = [planned + rows @ vector for planned, rows in zip(self._planned, self._starts, strict=True)]
        network, curves = build(scenario, True, starts, 0)
        believed = build(scenario, False, starts, 0)[0] if scenario.disruptions else network
        setting = Setting.believing(network, believed)
        return Setting(*(self._padded(jax.device_get(each)) for each in setting)), curves.steps

    def gradients(self, vector: np.ndarray, unit_s: int, **days: int) -> tuple[np.ndarray, np.ndarray]:
        """Each day's score, and [day, move]. `days` are the seed, first and replications of `score_gradients`."""
        setting, steps = self.setting(vector, unit_s)
        network, pieces = setting.network, np.zeros(len(setting.network.piece_starts))
        zero: Any = (np.zeros(network.trips.data.shape[:2]), np.zeros(network.shape), pieces, pieces)
        scores, found, setting = score_gradients(setting, self._controller, Levers({}, {}, Shifts(*zero)), **days)
        self._sizes |= {"buses": setting.network.buses, "groups": setting.network.walking_groups}
        assert found.timetable is not None
        by_start, by_stop, people, counted = map(np.array, found.timetable)
        by_step = -(people[:, steps.piece] * steps.rate + counted[:, steps.piece] * steps.counted_rate)
        np.add.at(np.moveaxis(by_start, 0, -1), (steps.line, steps.trip), by_step.T)
        np.add.at(np.moveaxis(by_stop, 0, -1), (steps.line, steps.stop), by_step.T)
        parts = (
            by_start[:, i, : starts.shape[0]] @ starts + by_stop[:, i, : own.stops.shape[0]] @ own.stops
            for i, (starts, own) in enumerate(zip(self._starts, self._moves.lines, strict=True))
        )
        return scores, np.sum(list(parts), axis=0)
