"""Each day's figures, and the gradient of their priced sum through the closed loop."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from transitjax.control.asking import memory_bytes
from transitjax.control.controller import Controller
from transitjax.control.parameters import with_parameters
from transitjax.control.splitting import Remainder, rejoined, split_controller
from transitjax.execution.devices import Device, Place, choose_place, days_at_once_on_gpu, days_that_fit, room_on_gpu
from transitjax.execution.layout import LANES
from transitjax.execution.programs import compiled
from transitjax.execution.threads import in_order
from transitjax.execution.width import events_together, width_for
from transitjax.numerics.forms import Form, in_form
from transitjax.numerics.kernels import VECTOR
from transitjax.numerics.sizes import step_up
from transitjax.numerics.table import before
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.arrays.traced import Shifts, multiplied, shifted_network, shifted_passengers
from transitjax.simulator.day import Reversal, whole_day
from transitjax.simulator.draws import Luck
from transitjax.simulator.figures import FIGURES, by_name, figures
from transitjax.simulator.readings import derived
from transitjax.simulator.setting import Setting, Shortage, in_steps
from transitjax.simulator.state import state_bytes

_PRICED = (*FIGURES, "on_time_timepoints_pct")
# The backward pass keeps far more per day than a simulation does.
_LANES, _VISITS_PER_CORE = 32, 2**17
# Forward mode compiles in about half the time, but each number adds to its run. Past this many, reverse mode is sooner.
_MOST_FORWARD = 6
# Under a rule, what every event read is kept for days up to this long.
_MOST_EVENTS_KEPT = 40_000
# A day of wide steps gets room for this many times as many as it is expected to take, and more if that is too few.
_SPARE = 3
# Generous bytes for what one event reads: some rows, and several lines' reports from each slot.
_READ_BYTES, _READ_BYTES_PER_SLOT = 4096, 256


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


def _priced_day(
    levers: Levers, setting: Setting, arrays: Any, luck: Luck, prices: Array, rest: Remainder, reversal: Reversal | None
) -> tuple[Array, tuple[Array, Shortage]]:
    setting = _pulled(setting, levers)
    with rejoined(arrays, rest) as controller:
        outcome = whole_day(setting, with_parameters(controller, levers.controller), luck, reversal=reversal)
    stops = derived(setting, outcome)
    at_timepoints = 100 - 100 * stops.timepoint_misses.sum() / jnp.maximum(stops.timepoint_visits.sum(), 1)
    found = jnp.stack([*by_name(figures(setting, outcome)).values(), at_timepoints])
    return jnp.sum(prices * found), (found, outcome.shortage)


@functools.partial(jax.jit, static_argnames=("rest", "reversal", "place"))
def run_gradients(shared: Any, lanes: Any, *, rest: Remainder, reversal: Reversal | None, place: Place) -> Any:
    """The whole program, in forward mode if there is no `reversal`.

    `shared` is the setting, the controller's arrays, the levers and the seed. `lanes` is each day's number and prices.
    """

    def one_day(shared: Any, lane: Any) -> Any:
        (setting, arrays, levers, seed), (number, prices) = shared, lane
        slopes = (jax.jacfwd if reversal is None else jax.grad)(_priced_day, has_aux=True)
        return slopes(levers, setting, arrays, Luck.of_day(seed, number), prices, rest, reversal)

    with in_form(place.form):
        return place.over_days(one_day)(shared, lanes)


def _width(place: Place, days: int, together: Callable[[], float]) -> int:
    """A step takes several events where the days alone would leave lanes empty."""
    if place.form is Form.GPU:
        return width_for(together(), room=room_on_gpu(place, days))
    room = LANES * len(place.devices) // days
    # On a CPU an empty lane costs what a full one does, so the step is kept narrow enough to be full.
    return width_for(together() / 2, room=room) if room >= VECTOR else 1


def _reversal(setting: Setting, controller: Controller, numbers: int, steps: int) -> Reversal | None:
    if numbers <= _MOST_FORWARD:
        return None
    return Reversal.of(steps, in_stretches=controller._solves or steps > _MOST_EVENTS_KEPT or setting.width is not None)


def _bytes_per_day(setting: Setting, reversal: Reversal | None, numbers: int, memory: int) -> int:
    """A controller's `memory` may be kept whole for every event."""
    state = state_bytes(setting) + memory
    if reversal is None:
        return 2 * (1 + numbers) * state
    events = reversal.steps_in_a_stretch * (setting.width.events if setting.width else 1)
    reads = events * (_READ_BYTES + _READ_BYTES_PER_SLOT * setting.network.buses + memory)
    return (4 + reversal.stretches) * state + reads


def _days_at_once(place: Place, days: int, setting: Setting, bytes_per_day: int) -> int:
    """On each device."""
    if place.form is Form.GPU:
        return days_at_once_on_gpu(place, days, bytes_per_day)
    if setting.width is not None:
        return 1
    most = int(np.clip(_VISITS_PER_CORE // setting.world.visits // VECTOR * VECTOR, VECTOR, _LANES))
    return min(most, step_up(math.ceil(days / len(place.devices)), 2, _LANES), days_that_fit(place, bytes_per_day))


def day_gradients(
    setting: Setting,
    controller: Controller,
    levers: Levers,
    *,
    prices: Mapping[str, ArrayLike],
    seed: int,
    first: int,
    replications: int,
    device: Device = "auto",
) -> tuple[dict[str, np.ndarray], Levers, Setting]:
    """By day, the figures and the gradient of their sum at these prices; and the setting with room enough for them.

    A figure's price is one number, or one for each day. As many days run at a time as there is memory for.
    """
    arrays, rest = split_controller(controller)
    levers = jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(float)), levers)
    by_day = np.stack([np.broadcast_to(prices.get(name, 0), replications) for name in _PRICED], axis=1)
    together = functools.cache(lambda: events_together(setting, controller))
    place = choose_place(device, days=replications, events=setting.steps, solves=controller._solves, together=together)
    width = _width(place, replications, together)
    steps = (
        setting.steps if width == 1 else min(in_steps(_SPARE * setting.steps // min(width, together())), setting.steps)
    )
    numbers = sum(leaf.size for leaf in jax.tree.leaves(levers))
    done, parts = 0, []
    # As in a `Batch`, each core runs the first device's program whenever it is free.
    one, workers = (
        (place, 1) if place.form is Form.GPU else (place._replace(devices=place.devices[:1]), len(place.devices))
    )

    def lanes(start: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        days = np.arange(start, start + size, dtype=np.int32)
        return first + days, np.take(by_day, days, axis=0, mode="clip").astype(jnp.result_type(float))

    while done < replications:
        wide = setting.widened(width)
        reversal = _reversal(wide, controller, numbers, steps)
        bytes_per_day = _bytes_per_day(wide, reversal, numbers, memory_bytes(controller, setting.beliefs))
        size = _days_at_once(place, replications, wide, bytes_per_day) * len(one.devices)
        shared = one.put((wide, arrays, levers, np.uint32(seed)))
        program = compiled(run_gradients, (shared, lanes(0, size)), rest=rest, reversal=reversal, place=one)
        batches = [lanes(start, size) for start in range(done, replications, size)]
        for gradients, (found, shortage) in in_order(functools.partial(_run, program, shared), batches, workers):
            if np.any(shortage.unfinished) and reversal is not None and steps < setting.steps:
                steps = min(2 * steps, setting.steps)
                break
            if np.any(shortage):
                setting = setting.grown(shortage)
                break
            parts.append((found, gradients))
            done += size
    found, gradients = jax.tree.map(lambda *leaves: np.concatenate(leaves, dtype=float)[:replications], *parts)
    return dict(zip(_PRICED, found.T, strict=True)), gradients, setting


def score_gradients(
    setting: Setting, controller: Controller, levers: Levers, **days: Any
) -> tuple[np.ndarray, Levers, Setting]:
    """As `day_gradients`, for the score alone."""
    found, gradients, setting = day_gradients(setting, controller, levers, prices={"weighted_s": 1}, **days)
    return found["weighted_s"], gradients, setting


def _run(program: Any, *arguments: Any) -> Any:
    return jax.device_get(program(*arguments))
