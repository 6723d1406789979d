"""One replication, from the first dispatch to the last arrival."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.base import Controller
from transitjax.control.history import no_write
from transitjax.scenario.network import Network
from transitjax.scenario.table import Table
from transitjax.simulator.noise import Noise
from transitjax.simulator.records import Counters, Tally, Trajectory
from transitjax.simulator.step import Change, World, step
from transitjax.solvers.implicit import SOLUTION

State = tuple[World, Change]


class Day(NamedTuple):
    tally: Table[Tally]  # line stop
    counters: Counters
    stranded: Array
    """Counted passengers whom no bus had taken by the end."""
    trajectory: Table[Trajectory] | None  # visit


def begin_day(
    network: Network, beliefs: Network, controller: Controller, noise: Noise, trajectory: bool = False
) -> tuple[State, Callable[[State], State]]:
    """The state before the first event, and the function that takes a state one event further."""
    controller = controller.prepare(beliefs)
    world = World.start(network, beliefs, noise, trajectory)

    # Jitted so that the step is traced once, for its shapes and for the loop.
    @jax.jit
    def read(world: World) -> Change:
        return step(network, beliefs, controller, noise, world)

    def advance(state: State) -> State:
        world = state[0].apply(state[1])
        return world, read(world)

    return (world, no_write(read.eval_shape(world))._replace(counters=world.counters)), advance


def end_day(state: State) -> Day:
    world = state[0].apply(state[1])
    stranded = world.crowd.queues.all.denied_counted.sum() + world.crowd.walking.all.counted.sum()
    return Day(world.tally, world.counters, stranded, world.trajectory)


def run_day(network: Network, beliefs: Network, controller: Controller, noise: Noise, trajectory: bool = False) -> Day:
    state, advance = begin_day(network, beliefs, controller, noise, trajectory)
    return end_day(jax.lax.fori_loop(0, network.events, lambda _, state: advance(state), state))


def run_day_reversibly(network: Network, beliefs: Network, controller: Controller, noise: Noise, events: int) -> Day:
    """The same day, for reverse-mode gradients. `events` is `network.events`, or more, as a Python int.

    The day runs in stretches. Only each stretch's first state and the optimiser's solutions are kept,
    and the backward pass runs the rest again, so memory grows with the square root of the day's length.
    """
    state, advance = begin_day(network, beliefs, controller, noise)
    length = 2 * math.isqrt(events)

    def stretch(state: State, _: None) -> tuple[State, None]:
        return jax.lax.scan(lambda state, _: (advance(state), None), state, length=length)

    keep = jax.checkpoint_policies.save_only_these_names(SOLUTION)
    state, _ = jax.lax.scan(jax.checkpoint(stretch, policy=keep, prevent_cse=False), state, length=-(-events // length))
    return end_day(state)


def score(network: Network, day: Day) -> Array:
    """Weighted seconds per journey."""
    tally = day.tally.all
    return tally.seconds.weighted(network.weights).sum() / jnp.maximum(tally.journeys.sum(), 1)
