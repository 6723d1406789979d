"""Each day's score and its gradient, through the closed loop."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from transitjax.control.base import Controller
from transitjax.control.parameters import with_parameters
from transitjax.execution.batch import join_controller, over_devices, plan_lanes, split_controller
from transitjax.execution.programs import compiled
from transitjax.execution.runtime import VECTOR
from transitjax.execution.threads import awaited, in_background
from transitjax.numerics.table import Table, before
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.arrays.traced import Shifts, shifted
from transitjax.simulator.day import run_day_reversibly, score
from transitjax.simulator.noise import draw_noise
from transitjax.simulator.setting import Setting, Shortage

# The backward pass keeps far more per day than a simulation does.
_LANES, _VISITS_PER_DEVICE = 32, 2**17


class Levers(NamedTuple):
    """What a gradient is taken with respect to. Any may be empty."""

    controller: dict[str, Any]
    """Its parameters, by name."""
    stops: dict[str, Any]
    """[line, stop] multipliers of fields of `StopRow`, in the world and in the controller's beliefs alike."""
    timetable: Shifts | None = None


def _scaled(network: NetworkArrays, multipliers: dict[str, Array]) -> NetworkArrays:
    if not multipliers:
        return network
    rows = network.stops.all
    rows = rows._replace(**{name: getattr(rows, name) * factor for name, factor in multipliers.items()})
    return dataclasses.replace(network, stops=Table.of(rows._replace(run_variance=before(rows.run_sd**2))))


@functools.partial(jax.jit, static_argnames=("rest", "events", "devices"))
def _gradients(shared: Any, replications: Array, *, rest: Any, events: int, devices: tuple[Any, ...]) -> Any:
    def one(shared: Any, replication: Array) -> Any:
        setting, arrays, levers, seed = shared
        noise = draw_noise(seed, replication, jnp.asarray(True))

        def day_score(levers: Levers) -> tuple[Array, Shortage]:
            scaled = Setting(*(shifted(_scaled(network, levers.stops), levers.timetable) for network in setting))
            controller = with_parameters(join_controller(arrays, rest), levers.controller)
            day = run_day_reversibly(scaled, controller, noise, events)
            return score(scaled.network, day), day.shortage

        return jax.value_and_grad(day_score, has_aux=True)(levers)

    return over_devices(one, devices)(shared, replications)


def _run(program: Any, *arguments: Any) -> Any:
    return jax.device_get(program(*arguments))


def score_gradients(
    setting: Setting, controller: Controller, levers: Levers, *, seed: int, first: int, replications: int
) -> tuple[np.ndarray, Levers, Setting]:
    """Scores and gradients with a leading replication axis, and the setting with room enough for them."""
    arrays, rest = split_controller(controller)
    most = int(np.clip(_VISITS_PER_DEVICE // setting.network.visits // VECTOR * VECTOR, VECTOR, _LANES))
    devices, lanes = plan_lanes(replications, None, most)
    size, end, parts = lanes * len(devices), first + replications, []
    levers = jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(float)), levers)
    while first < end:
        shared, numbers = (setting, arrays, levers, np.uint32(seed)), np.arange(first, first + size, dtype=np.int32)
        static: dict[str, Any] = {"rest": rest, "events": setting.steps, "devices": devices}
        program = compiled(_gradients, (shared, numbers), all_ours=controller._is_ours, **static)
        (scores, shortage), gradients = awaited(in_background(_run, program, shared, numbers))
        if np.any(shortage):
            setting = setting.grown(shortage)
            continue
        parts.append((scores, gradients))
        first += size
    scores, gradients = jax.tree.map(lambda *leaves: np.concatenate(leaves, dtype=float)[:replications], *parts)
    return scores, gradients, setting
