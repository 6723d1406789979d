"""All that is fixed for a scenario's days: the world as it is, and as controllers take it to be."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array

from transitjax.errors import InputError
from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.arrays.claims import claim_table
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.arrays.padding import padded_network, padded_world
from transitjax.scenario.arrays.trips import warn_of_lines_without_trips
from transitjax.scenario.arrays.width import Size, Width, smaller_sizes
from transitjax.scenario.arrays.world import WorldArrays
from transitjax.scenario.schema.description import Scenario


class Shortage(NamedTuple):
    """Why a day's results are void. With more of what was short, it can be run again."""

    slots: Array
    walking_groups: Array
    unfinished: Array
    """Whether some trip had not ended."""


class Setting(NamedTuple):
    network: NetworkArrays
    world: WorldArrays
    own_beliefs: NetworkArrays | None
    """The network as controllers take it to be, if that differs in more than its factors. If not, an event reads each
    row only once."""
    known_periods: tuple[Array, Array]
    """`breaks` and `factors` without the disruptions."""
    most_events: Any
    """No day has more."""
    width: Width | None = None
    """It is None where a step takes one event."""

    @classmethod
    def of(cls, scenario: Scenario, beliefs: Scenario | None = None, trip_keys: list[list[int]] | None = None) -> Self:
        """On the host. `trip_keys` gives the trips the draws of another timetable's."""
        if beliefs is not None and _layout(beliefs) != _layout(scenario):
            raise InputError("the beliefs have other lines, stops or transfers than the scenario; derive them from it")
        builder = Builder(scenario)
        warn_of_lines_without_trips(scenario, builder.starts)
        return cls.built_by(builder, None if beliefs is None else Builder(beliefs, builder.starts), trip_keys)

    @classmethod
    def built_by(
        cls, builder: Builder, believer: Builder | None = None, trip_keys: list[list[int]] | None = None
    ) -> Self:
        network = builder.network(disrupted=True)
        believed = (believer or builder).network(disrupted=False)
        return cls(
            network=network,
            world=builder.world(network, trip_keys),
            own_beliefs=None if believer is None else believed,
            known_periods=(believed.breaks, believed.factors),
            most_events=np.int32(builder.most_events),
        )

    @property
    def beliefs(self) -> NetworkArrays:
        """What controllers get. It does not say which trips are measured or who is counted, lest they gain by it."""
        breaks, factors = self.known_periods
        return dataclasses.replace(
            self.own_beliefs or self.network, breaks=breaks, factors=factors, buses=self.network.buses
        )

    def with_networks(self, change: Callable[[NetworkArrays], NetworkArrays]) -> Self:
        """With the same change made to the network and to the beliefs."""
        beliefs = change(self.beliefs)
        return self._replace(
            network=change(self.network),
            own_beliefs=self.own_beliefs and beliefs,
            known_periods=(beliefs.breaks, beliefs.factors),
        )

    @property
    def steps(self) -> int:
        return in_steps(self.most_events)

    @property
    def walking_groups(self) -> int:
        transfers = self.world.passengers.transfers
        return 0 if transfers is None else transfers.groups

    def padded(self, *, spare_lines: bool) -> Self:
        """In sizes that many scenarios share."""
        setting = self.with_networks(lambda network: padded_network(network, spare_lines=spare_lines))
        return setting._replace(world=padded_world(self.world, like=setting.network))

    def widened(self, events: int, *, at_once: int | None = None) -> Self:
        """With up to so many events in a step, which changes no result. It is done on the host, after any padding.

        A step works out `at_once` of them side by side, or by default all.
        """
        # No claim covers what an incident does to a trip's end, its vehicle and its passengers.
        if events == 1 or self.world.incidents is not None:
            return self._replace(width=None)
        sizes: tuple[Size, ...] = ()
        at_once, kinds = min(at_once or events, events), np.zeros(self.network.shape, np.int32)
        if at_once < events:
            sizes, kinds = smaller_sizes(self.network, self.world.passengers)
        claims = claim_table(self.network, self.world, self.beliefs)
        return self._replace(width=Width(claims, smaller_sizes=sizes, kinds=kinds, events=events, at_once=at_once))

    def cut_to(self, size: Size) -> Self:
        """For the events of calls that fit this size."""
        return self._replace(world=dataclasses.replace(self.world, passengers=size.cut(self.world.passengers)))

    def with_room(self, *, buses: int = 0, walking_groups: int = 0) -> Self:
        """With at least this many slots and groups. Neither changes a result."""
        passengers, buses = self.world.passengers, max(buses, self.network.buses)
        if passengers.transfers is not None:
            transfers = dataclasses.replace(passengers.transfers, groups=max(walking_groups, self.walking_groups))
            passengers = dataclasses.replace(passengers, transfers=transfers)
        return self._replace(
            network=dataclasses.replace(self.network, buses=buses),
            world=dataclasses.replace(self.world, passengers=passengers),
        )

    def grown(self, shortage: Shortage) -> Self:
        """With twice as much of whatever some day was short of."""
        slots, groups = bool(np.any(shortage.slots)), bool(np.any(shortage.walking_groups))
        if not (slots or groups):
            raise InputError(
                "a simulated day did not end, because a bus was held for weeks; keep the controller's holds within "
                "observation.max_hold, or set max_trip_hold_s"
            )
        return self.with_room(buses=2 * self.network.buses * slots, walking_groups=2 * self.walking_groups * groups)


def _layout(scenario: Scenario) -> object:
    transfers = {
        (flow.line, flow.destination, flow.to_line, flow.to_origin) for flow in scenario.demand if flow.to_line
    }
    return scenario.start, [(line.line, len(line.stops)) for line in scenario.lines], transfers


def in_steps(events: float) -> int:
    """A loop's length, rounded up as other sizes are, so that similar scenarios share a program."""
    return -(-int(events) // 64) * 64
