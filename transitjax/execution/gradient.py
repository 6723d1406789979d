"""Each day's score and its gradient, through the closed loop."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from transitjax.control.controller import Controller
from transitjax.control.parameters import with_parameters
from transitjax.control.splitting import Remainder, rejoined, split_controller
from transitjax.execution.devices import Device, Place, choose_place, days_at_once_on_gpu
from transitjax.execution.programs import compiled
from transitjax.execution.threads import awaited, in_background
from transitjax.numerics.forms import Form, in_form
from transitjax.numerics.kernels import VECTOR
from transitjax.numerics.sizes import step_up
from transitjax.numerics.table import before
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.arrays.traced import Shifts, multiplied, shifted_network, shifted_passengers
from transitjax.simulator.day import score, whole_day, whole_tally
from transitjax.simulator.draws import Luck
from transitjax.simulator.setting import Setting, Shortage

# The backward pass keeps far more per day than a simulation does.
_LANES, _VISITS_PER_CORE = 32, 2**17


class Levers(NamedTuple):
    """What a gradient is taken with respect to. Any may be empty."""

    controller: dict[str, Any]
    """Its parameters, by name."""
    stops: dict[str, Any]
    """Multipliers by [line, stop] of fields of `StopRow`, in the world and in the controller's beliefs alike."""
    timetable: Shifts | None = None


def _pulled(setting: Setting, levers: Levers) -> Setting:
    def scaled(network: NetworkArrays) -> NetworkArrays:
        stops = multiplied(network.stops, **levers.stops)
        return dataclasses.replace(network, stops=stops.replace(run_variance=before(stops.all.run_sd**2)))

    if levers.stops:
        setting = setting.with_networks(scaled)
    if (shifts := levers.timetable) is not None:
        world = dataclasses.replace(setting.world, passengers=shifted_passengers(setting.world.passengers, shifts))
        setting = setting.with_networks(lambda network: shifted_network(network, shifts))._replace(world=world)
    return setting


def _day_score(
    levers: Levers, setting: Setting, arrays: Any, luck: Luck, rest: Remainder, steps: int
) -> tuple[Array, Shortage]:
    setting = _pulled(setting, levers)
    with rejoined(arrays, rest) as controller:
        outcome = whole_day(setting, with_parameters(controller, levers.controller), luck, steps=steps)
    return score(setting, whole_tally(outcome)), outcome.shortage


@functools.partial(jax.jit, static_argnames=("rest", "steps", "place"))
def run_gradients(shared: Any, numbers: Array, *, rest: Remainder, steps: int, place: Place) -> Any:
    """The whole program. `shared` is the setting, the controller's arrays, the levers and the seed."""

    def one_day(shared: Any, number: Array) -> Any:
        setting, arrays, levers, seed = shared
        return jax.value_and_grad(_day_score, has_aux=True)(
            levers, setting, arrays, Luck.of_day(seed, number), rest, steps
        )

    with in_form(place.form):
        return place.over_days(one_day)(shared, numbers)


@functools.partial(jax.jit, static_argnames=("rest", "steps"))
def _kept_for_gradient(levers: Levers, setting: Setting, arrays: Any, *, rest: Remainder, steps: int) -> list[Array]:
    day = functools.partial(_day_score, setting=setting, arrays=arrays, luck=Luck.of_day(0, 0), rest=rest, steps=steps)
    with in_form(Form.GPU):
        return jax.tree.leaves(jax.vjp(day, levers, has_aux=True)[1])


def _days_at_once(place: Place, days: int, setting: Setting, arrays: Any, rest: Remainder, levers: Levers) -> int:
    """On each device."""
    if place.form is Form.GPU:
        kept = _kept_for_gradient.eval_shape(levers, setting, arrays, rest=rest, steps=setting.steps)
        return days_at_once_on_gpu(place, days, 2 * sum(each.size * each.dtype.itemsize for each in kept))
    most = int(np.clip(_VISITS_PER_CORE // setting.world.visits // VECTOR * VECTOR, VECTOR, _LANES))
    return min(most, step_up(math.ceil(days / len(place.devices)), 2, _LANES))


def score_gradients(
    setting: Setting,
    controller: Controller,
    levers: Levers,
    *,
    seed: int,
    first: int,
    replications: int,
    device: Device = "auto",
) -> tuple[np.ndarray, Levers, Setting]:
    """Scores and gradients with a leading replication axis, and the setting with room enough for them."""
    arrays, rest = split_controller(controller)
    levers = jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(float)), levers)
    place = choose_place(device, days=replications, events=setting.steps, solves=controller._solves)
    size = _days_at_once(place, replications, setting, arrays, rest, levers) * len(place.devices)
    end, parts = first + replications, []
    while first < end:
        shared = place.put((setting, arrays, levers, np.uint32(seed)))
        numbers = np.arange(first, first + size, dtype=np.int32)
        program = compiled(run_gradients, (shared, numbers), rest=rest, steps=setting.steps, place=place)
        (scores, shortage), gradients = awaited(in_background(_run, program, shared, numbers))
        if np.any(shortage):
            setting = setting.grown(shortage)
            continue
        parts.append((scores, gradients))
        first += size
    scores, gradients = jax.tree.map(lambda *leaves: np.concatenate(leaves, dtype=float)[:replications], *parts)
    return scores, gradients, setting


def _run(program: Any, *arguments: Any) -> Any:
    return jax.device_get(program(*arguments))
