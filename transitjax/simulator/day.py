"""One replication, from the first dispatch to the last arrival."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from transitjax.control.base import Controller
from transitjax.control.estimate.history import no_write
from transitjax.numerics.table import Table
from transitjax.numerics.vectors import summed
from transitjax.passengers.stranded import stranded
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.simulator.noise import Noise
from transitjax.simulator.plain import IN_A_ROW, narrowed
from transitjax.simulator.records import Counters, Tally, Trajectory, tally_stranded
from transitjax.simulator.setting import Setting, Shortage
from transitjax.simulator.step import changes, observe
from transitjax.simulator.world import Change, Today, World, init
from transitjax.solvers.batching import in_any
from transitjax.solvers.implicit import SOLUTION

_MOST_EVENTS_KEPT = 40_000

State = tuple[World, Change]
"""A world, and a change that is still to be written to it."""


class Day(NamedTuple):
    tally: Table[Tally]  # line stop
    counters: Counters
    shortage: Shortage
    stranded: Array
    """Counted passengers whom no bus had taken by the end."""
    ran: Bool[Array, "line trip"]
    trajectory: Table[Trajectory] | None  # visit


def begin_day(
    setting: Setting, controller: Controller, noise: Noise, trajectory: bool = False
) -> tuple[Today, State, Callable[[State], State]]:
    """The day, its state before the first event, and the function that takes a state one event further."""
    today, world = init(setting, noise, trajectory)
    change, advance = _events(today, world, controller.prepare(today.beliefs))
    return today, (world, change), advance


def _events(
    today: Today, world: World, controller: Controller, plain: Array | None = None
) -> tuple[Change, Callable[[State], State]]:
    """An empty change, and a function that writes a change and reads the next, at any call or a `plain` one.

    It writes first, because XLA copies a whole array that one iteration of a loop reads and then updates.
    """
    taking = (
        today if plain is None else today._replace(network=narrowed(today.network), beliefs=narrowed(today.beliefs))
    )

    # Jitted so that the step is traced once, for its shapes and for the loop.
    @jax.jit
    def read(world: World) -> Change:
        return changes(taking, world, controller.decide(observe(today, world)), controller._keeps_timetable, plain)

    def advance(state: State) -> State:
        world = state[0].apply(today.beliefs, state[1])
        return world, read(world)

    return no_write(read.eval_shape(world))._replace(counters=world.counters), advance


def end_day(today: Today, world: World) -> Day:
    left = stranded(today.network, world.crowd)
    tally = world.tally.add((left.line, left.stop), tally_stranded(left))
    shortage = Shortage(world.counters.late_slots > 0, world.crowd.overflowed, world.history.overflowed)
    return Day(tally, world.counters, shortage, left.people.sum(), today.running, world.trajectory)


def run_day(setting: Setting, controller: Controller, noise: Noise, plain: Array | None = None) -> Day:
    """With every visit's row. `plain` is as `plain_calls` gives it."""
    today, world = init(setting, noise, trajectory=True)
    controller = controller.prepare(today.beliefs)
    change, advance = _events(today, world, controller)
    if plain is None:
        # The turn after the last event writes that event's change.
        world, _ = jax.lax.fori_loop(0, setting.network.events + 1, lambda _, state: advance(state), (world, change))
        return end_day(today, world)
    nothing, advance_plainly = _events(today, world, controller, plain)

    def unfinished(carry: tuple[Array, State]) -> Array:
        return (carry[0] <= setting.network.events) & in_any(~carry[1][0].events.are_over)

    def turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        turns, (world, change) = carry
        state = world.apply(today.beliefs, change), nothing
        return turns + 1, advance(jax.lax.fori_loop(0, IN_A_ROW, lambda _, state: advance_plainly(state), state))

    _, (world, _) = jax.lax.while_loop(unfinished, turn, (jnp.zeros((), jnp.int32), (world, change)))
    return end_day(today, world)


def run_day_reversibly(setting: Setting, controller: Controller, noise: Noise, events: int) -> Day:
    """The same day, for reverse-mode gradients. `events` is `network.events`, or more, as a Python int.

    Under a rule, the rows that each event read are kept, and the backward pass works the event out again from them.
    An optimiser reads too many, and a long day has too many events. Those run in stretches, of which only the first
    state and the optimiser's solutions are kept, so that memory grows with the square root of the day's length.
    """
    today, state, advance = begin_day(setting, controller, noise)
    changing = {leaf.shape for leaf in jax.tree.leaves(state[0])}

    def reads_the_world(primitive: Any, *operands: Any, **_: Any) -> bool:
        return primitive is jax.lax.gather_p and operands[0].shape in changing

    def event(state: State, _: None) -> tuple[State, None]:
        return advance(state), None

    stretches = 1 if events <= _MOST_EVENTS_KEPT and not controller._computes_much else math.isqrt(events) // 2 + 1
    each = event if controller._computes_much else jax.checkpoint(event, policy=reads_the_world, prevent_cse=False)

    def stretch(state: State, _: None) -> tuple[State, None]:
        return jax.lax.scan(each, state, length=-(-events // stretches))

    if stretches == 1:
        state, _ = stretch(state, None)
    else:
        keep = jax.checkpoint_policies.save_only_these_names(SOLUTION)
        state, _ = jax.lax.scan(jax.checkpoint(stretch, policy=keep, prevent_cse=False), state, length=stretches)
    return end_day(today, state[0].apply(today.beliefs, state[1]))


def score(network: NetworkArrays, day: Day) -> Array:
    """Weighted seconds per journey."""
    total = Tally(*summed(day.tally.data, 2))
    return total.seconds.weighted(network.weights) / jnp.maximum(total.journeys, 1)
