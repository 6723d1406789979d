"""A day, or a part of one: steps in a loop, and what they come to."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from transitjax.control.asking import first_memory
from transitjax.control.controller import Controller
from transitjax.numerics.indexing import NEVER, READ, as_index, commit, take
from transitjax.numerics.kernels import batched_like, in_any
from transitjax.passengers.stranded import Stranded, stranded, stranded_on_the_way
from transitjax.simulator.draws import Luck
from transitjax.simulator.setting import Setting, Shortage
from transitjax.simulator.state import State, begin_day
from transitjax.simulator.step import detail_read_by, step
from transitjax.simulator.totals import Tally, Totals, zeros
from transitjax.solvers.implicit import SOLUTION


class Reversal(NamedTuple):
    """How a day is run so that it has a reverse-mode gradient.

    The rows that each event read are kept, and the backward pass works the event out again from them. With several
    stretches, only the first state of each and an optimiser's solutions are kept, and the backward pass first runs the
    stretch again. That takes longer, but memory then grows with the square root of the day's length.
    """

    steps: int
    """No fewer than the day takes. Steps after the last change nothing."""
    stretches: int = 1

    @classmethod
    def of(cls, steps: int, *, in_stretches: bool) -> Self:
        return cls(steps, math.isqrt(steps) // 2 + 1 if in_stretches else 1)

    @property
    def steps_in_a_stretch(self) -> int:
        return -(-self.steps // self.stretches)


class Outcome(NamedTuple):
    """What a day came to."""

    totals: Totals
    """With the passengers whom no bus took."""
    shortage: Shortage
    ran: Bool[Array, "line trip"]
    """Those that had a vehicle, before any incident."""
    odd_seconds: Array | None = None
    """As in `Detours`."""


def run(setting: Setting, controller: Controller, luck: Luck, state: State, until: Array | float = NEVER) -> State:
    """Take every event that is due by a time. The controller has been through its `prepare`."""
    return jax.lax.while_loop(
        lambda state: in_any(state.agenda.is_due_by(until)),
        lambda state: step(setting, controller, luck, state, until),
        batched_like(luck.key, state),
    )


def run_reversibly(setting: Setting, controller: Controller, luck: Luck, state: State, reversal: Reversal) -> State:
    """Take a fixed number of steps, in a loop that has a reverse-mode gradient."""

    def event(state: State, _: None) -> tuple[State, None]:
        return step(setting, controller, luck, state), None

    keep = jax.checkpoint_policies.save_only_these_names
    each = jax.checkpoint(event, policy=keep(READ, SOLUTION), prevent_cse=False)

    def steps(state: State) -> State:
        return jax.lax.scan(each, state, length=reversal.steps_in_a_stretch)[0]

    def stretch(state: State, _: None) -> tuple[State, None]:
        if setting.width is None:
            return steps(state), None
        # How many wide steps a day takes is not known beforehand, so there are spare stretches, which are skipped.
        return jax.lax.cond(in_any(state.agenda.is_due_by(NEVER)), steps, lambda state: state, state), None

    if reversal.stretches == 1:
        return stretch(state, None)[0]
    again = jax.checkpoint(stretch, policy=keep(SOLUTION), prevent_cse=False)
    return jax.lax.scan(again, state, length=reversal.stretches)[0]


def whole_day(
    setting: Setting,
    controller: Controller,
    luck: Luck,
    *,
    keep_visits: bool = False,
    until: Array | float = NEVER,
    reversal: Reversal | None = None,
) -> Outcome:
    """From the first dispatch to the last arrival. Without a `reversal`, it has forward-mode derivatives only."""
    controller = controller.prepare(setting.beliefs)
    memory = first_memory(controller, setting.beliefs)
    detail = detail_read_by(controller, setting, memory)
    state = begin_day(setting, luck, detail=detail, keep_visits=keep_visits, memory=memory)
    if reversal is None:
        return end_day(setting, run(setting, controller, luck, state, until))
    return end_day(setting, run_reversibly(setting, controller, luck, state, reversal))


def end_day(setting: Setting, state: State) -> Outcome:
    """Charge for the passengers who are left, and check that the day is sound."""
    left, counters = stranded(setting.world.passengers, state.crowd), state.totals.counters
    ran, stops = state.plan.all.planned < NEVER / 2, setting.network.stops.all
    unfinished = counters.visits != jnp.sum(ran * (stops.last_stop[:, :1] + 1).astype(int))
    if (incidents := setting.world.incidents) is not None and state.crowd.put_off is not None:
        on_the_way = stranded_on_the_way(incidents.destinations, state.crowd.put_off, stops.headway)
        left = jax.tree.map(lambda *parts: jnp.concatenate(parts), left, on_the_way)
        # Trips make fewer visits than their lines have stops, so it is the slots that show whether any is left.
        unfinished = take(ran, (jnp.arange(len(ran))[:, None], as_index(state.agenda.slots.all.trip))).any()
    tallies = commit(state.totals.stops.add((left.line, left.stop), _tally_of(left), where=True))
    shortage = Shortage(
        slots=counters.late_slots > 0,
        walking_groups=counters.merged_groups > 0,
        unfinished=unfinished,
    )
    odd_seconds = state.detours and state.detours.odd_seconds
    return Outcome(totals=state.totals._replace(stops=tallies), shortage=shortage, ran=ran, odd_seconds=odd_seconds)


def _tally_of(left: Stranded) -> Tally:
    return zeros(Tally)._replace(
        journeys=left.journeys,
        transfers=left.transfers,
        waiting=left.waiting,
        transfer=left.transfer,
        denied=left.denied,
        stranded=left.people,
    )


def whole_tally(outcome: Outcome) -> Tally:
    """The sums over all stops."""
    return outcome.totals.stops.with_data(outcome.totals.stops.data.sum(axis=(0, 1))).all
