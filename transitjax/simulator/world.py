"""What is fixed for a day, what changes, and `init`, which makes both."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from transitjax.control.estimate.history import History, Note
from transitjax.numerics.table import NEVER, Table, as_index, put
from transitjax.passengers.crowd import Crowd, CrowdChange
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.simulator.events import EventChange, Events
from transitjax.simulator.noise import Noise
from transitjax.simulator.records import Counters, Tally, Trajectory
from transitjax.simulator.setting import Setting
from transitjax.simulator.vehicles import trips_that_run, with_habits, with_only


class Today(NamedTuple):
    network: NetworkArrays
    """As `beliefs`, without the trips of absent vehicles."""
    beliefs: NetworkArrays
    noise: Noise
    dispatch: Float[Array, "line trip"]
    """Planned starts plus their errors."""
    running: Bool[Array, "line trip"]
    """Which of the setting's trips run."""


class Change(NamedTuple):
    """The rows that one event rewrites, or adds to."""

    events: EventChange
    latest_arrival: Array
    crowd: CrowdChange
    note: Note
    tally: Tally
    counters: Counters
    row: Array
    trajectory: Trajectory


class World(eqx.Module):
    events: Events
    latest_arrival: Float[Array, "line stop"]
    """At the next stop, among the buses that have left this one."""
    crowd: Crowd
    history: History
    tally: Table[Tally]  # line stop
    counters: Counters
    trajectory: Table[Trajectory] | None  # visit

    def apply(self, network: NetworkArrays, change: Change) -> Self:
        at_stop, events = (change.note.visit.line, change.note.visit.stop), self.events.apply(change.events)
        return type(self)(
            events=events,
            latest_arrival=put(self.latest_arrival, at_stop, change.latest_arrival),
            crowd=self.crowd.apply(change.crowd),
            history=self.history.apply(change.note).delivered(network.seen_by(events.line_times.min())),
            tally=self.tally.add(at_stop, change.tally),
            counters=jax.tree.map(jnp.add, self.counters, change.counters),
            trajectory=None if self.trajectory is None else self.trajectory.add(change.row, change.trajectory),
        )


def init(setting: Setting, noise: Noise, trajectory: bool = False) -> tuple[Today, World]:
    """A day before its first event. `trajectory` keeps every visit."""
    network, beliefs = setting
    running = trips_that_run(network, noise)
    if network.vehicles is not None:
        network, beliefs = with_only(with_habits(network, noise), running), with_only(beliefs, running)
    trips = network.trips.all
    dispatch = trips.planned + trips.dispatch_sd * noise.at(as_index(trips.first_visit)).dispatch
    return Today(network, beliefs, noise, dispatch, running), World(
        events=Events.start(network, dispatch),
        latest_arrival=jnp.full(network.shape, -NEVER),
        crowd=Crowd.empty(network, counting=True),
        history=History.start(beliefs),
        tally=Table.zeros(Tally, *network.shape),
        counters=Counters(*[jnp.zeros((), jnp.int32)] * len(Counters._fields)),
        trajectory=Table.zeros(Trajectory, network.visits) if trajectory else None,
    )
