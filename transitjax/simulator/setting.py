"""A scenario's arrays twice over: as the world is, and as controllers take it to be."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from transitjax.errors import InputError
from transitjax.numerics.table import NEVER, Table
from transitjax.scenario.arrays.build import build_network
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.arrays.padding import padded
from transitjax.scenario.arrays.trips import plan_trips
from transitjax.scenario.schema.description import Scenario


class Shortage(NamedTuple):
    """Buffers that were too small for a day. Its results are then void, and it is run again with larger ones."""

    slots: Array
    walking_groups: Array
    reports: Array


class Setting(NamedTuple):
    network: NetworkArrays
    beliefs: NetworkArrays

    @classmethod
    def of(cls, scenario: Scenario, beliefs: Scenario | None = None) -> "Setting":
        if beliefs is not None and _layout(beliefs) != _layout(scenario):
            raise InputError("the beliefs have other lines, stops or transfers than the scenario; derive them from it")
        starts = plan_trips(scenario)
        network = believed = build_network(scenario, starts=starts)
        if beliefs is not None or scenario.disruptions:
            believed = build_network(beliefs or scenario, disrupted=False, starts=starts)
        # Only the world's groups are watched, so an estimate with other walks gets one for every trip.
        groups = 0 if beliefs is None or _walks(beliefs) == _walks(scenario) else network.trips.data.shape[1] + 1
        return cls.believing(network, believed, groups)

    @classmethod
    def believing(cls, network: NetworkArrays, believed: NetworkArrays, groups: int = 0) -> "Setting":
        believed = dataclasses.replace(as_believed(believed), buses=network.buses)
        return cls(network, believed.with_room(walking_groups=max(groups, network.walking_groups)))

    @property
    def steps(self) -> int:
        """The day's events, rounded up as other sizes are, so that similar scenarios share a program."""
        return -(-int(self.network.events) // 64) * 64

    def padded(self, *, spare_lines: bool) -> "Setting":
        """On the device, in sizes that many scenarios share."""
        world = jax.device_put(padded(self.network, spare_lines=spare_lines))
        beliefs = padded(self.beliefs, spare_lines=spare_lines)
        # Most tables are the same in both, and are kept once.
        shared = {id(old): new for old, new in zip(*map(jax.tree.leaves, (self.network, world)), strict=True)}
        leaves = (
            shared.get(id(old), new) for old, new in zip(*map(jax.tree.leaves, (self.beliefs, beliefs)), strict=True)
        )
        return Setting(world, jax.device_put(jax.tree.unflatten(jax.tree.structure(beliefs), leaves)))

    def grown(self, shortage: Shortage) -> "Setting":
        buses = 2 * self.network.buses * bool(np.any(shortage.slots))
        groups = 2 * self.network.walking_groups * bool(np.any(shortage.walking_groups))
        reports = 2 * self.beliefs.reports * bool(np.any(shortage.reports))
        return Setting(*(network.with_room(buses=buses, walking_groups=groups, reports=reports) for network in self))


def as_believed(network: NetworkArrays) -> NetworkArrays:
    """Controllers are not told which trips are measured or which passengers counted, so they cannot gain by it."""

    def cleared(table: Table[Any], **values: float) -> Table[Any]:
        return jax.device_put(Table.of(jax.device_get(table).all._replace(**values)))

    counted = ("counted_rate", "counted_at_start", "counted_at_end", "moment_at_start", "moment_at_end")
    return dataclasses.replace(
        network,
        trips=cleared(network.trips, measured=0),
        queues=cleared(network.queues, counted_from=NEVER, counted_until=-NEVER),
        pieces=cleared(network.pieces, **dict.fromkeys(counted, 0)),
    )


def _layout(scenario: Scenario) -> object:
    transfers = {transfer[:-1] for transfer in _walks(scenario)}
    return scenario.start, [(line.line, len(line.stops)) for line in scenario.lines], transfers


def _walks(scenario: Scenario) -> set[tuple[Any, ...]]:
    flows = [flow for flow in scenario.demand if flow.to_line]
    return {(flow.line, flow.destination, flow.to_line, flow.to_origin, flow.walk_s or 0) for flow in flows}
