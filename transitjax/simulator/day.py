"""A day, or a part of one: steps in a loop, and what they come to."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from transitjax.control.controller import Controller
from transitjax.numerics.indexing import NEVER, READ, commit
from transitjax.numerics.kernels import batched_like, in_any
from transitjax.passengers.stranded import Stranded, stranded
from transitjax.simulator.draws import Luck
from transitjax.simulator.setting import Setting, Shortage
from transitjax.simulator.state import State, begin_day
from transitjax.simulator.step import detail_read_by, step
from transitjax.simulator.totals import Tally, Totals, zeros
from transitjax.solvers.implicit import SOLUTION

# A gradient keeps the rows that each event read, unless a day has more events than this.
_MOST_EVENTS_KEPT = 40_000


class Outcome(NamedTuple):
    """What a day came to."""

    totals: Totals
    """With the passengers whom no bus took."""
    shortage: Shortage
    ran: Bool[Array, "line trip"]


def run(setting: Setting, controller: Controller, luck: Luck, state: State, until: Array | float = NEVER) -> State:
    """Take every event that is due by a time. The controller has been through its `prepare`."""
    return jax.lax.while_loop(
        lambda state: in_any(state.agenda.is_due_by(until)),
        lambda state: step(setting, controller, luck, state, until),
        batched_like(luck.key, state),
    )


def run_reversibly(setting: Setting, controller: Controller, luck: Luck, state: State, steps: int) -> State:
    """Take this many steps, in a loop that has a reverse-mode gradient. Steps after the last event change nothing.

    Under a rule, the rows that each event read are kept, and the backward pass works the event out again from them.
    An optimiser reads too many, and a long day has too many events. Those run in stretches, of which only the first
    state and the optimiser's solutions are kept, so that memory grows with the square root of the day's length.
    """

    def event(state: State, _: None) -> tuple[State, None]:
        return step(setting, controller, luck, state), None

    keep = jax.checkpoint_policies.save_only_these_names
    each = event if controller._solves else jax.checkpoint(event, policy=keep(READ), prevent_cse=False)
    stretches = 1 if steps <= _MOST_EVENTS_KEPT and not controller._solves else math.isqrt(steps) // 2 + 1

    def stretch(state: State, _: None) -> tuple[State, None]:
        return jax.lax.scan(each, state, length=-(-steps // stretches))

    if stretches == 1:
        return stretch(state, None)[0]
    return jax.lax.scan(jax.checkpoint(stretch, policy=keep(SOLUTION), prevent_cse=False), state, length=stretches)[0]


def whole_day(
    setting: Setting,
    controller: Controller,
    luck: Luck,
    *,
    keep_visits: bool = False,
    until: Array | float = NEVER,
    steps: int | None = None,
) -> Outcome:
    """From the first dispatch to the last arrival. Given `steps`, which is `setting.steps`, it runs reversibly."""
    controller = controller.prepare(setting.beliefs)
    state = begin_day(setting, luck, detail=detail_read_by(controller, setting), keep_visits=keep_visits)
    if steps is None:
        return end_day(setting, run(setting, controller, luck, state, until))
    return end_day(setting, run_reversibly(setting, controller, luck, state, steps))


def end_day(setting: Setting, state: State) -> Outcome:
    """Charge for the passengers who are left, and check that the day is sound."""
    left, counters = stranded(setting.world.passengers, state.crowd), state.totals.counters
    stops = commit(state.totals.stops.add((left.line, left.stop), _tally_of(left), where=True))
    ran = state.plan.all.planned < NEVER / 2
    shortage = Shortage(
        slots=counters.late_slots > 0,
        walking_groups=counters.merged_groups > 0,
        unfinished=counters.visits != jnp.sum(ran * (setting.network.stops.all.last_stop[:, :1] + 1).astype(int)),
    )
    return Outcome(totals=state.totals._replace(stops=stops), shortage=shortage, ran=ran)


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


def score(setting: Setting, total: Tally) -> Array:
    """Weighted seconds per journey (eq. 3)."""
    return total.seconds.weighted(setting.network.weights) / jnp.maximum(total.journeys, 1)
