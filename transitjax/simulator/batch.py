"""Many replications: one compiled program, vectorised over lanes, shared among cores or devices."""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from transitjax.control.base import Controller, traceable
from transitjax.errors import InputError
from transitjax.runtime import VECTOR
from transitjax.scenario.network import Network
from transitjax.scenario.table import round_up
from transitjax.simulator.day import Day, run_day
from transitjax.simulator.noise import draw_noise
from transitjax.simulator.programs import compiled
from transitjax.simulator.setting import Setting
from transitjax.simulator.threads import in_order

MAX_REPLICATIONS = 1_000_000
MAX_SEED = 2**32 - 1
LANES = 128
"""Replications that one CPU device runs side by side."""
_LANES_ON_GPU = 4096
# Bounds the memory that trajectories take.
_VISITS_PER_CPU_DEVICE = 2**22
# Under a rule, time goes to reading and writing tables, so those of all lanes should stay in the processor's cache.
_STOPS_IN_CACHE = 2**14


@dataclasses.dataclass
class RunStats:
    """What a batch took. `wall_s` and `cpu_s` leave compiling out; `unconverged` includes `failed`."""

    visits: int = 0
    solves: int = 0
    unconverged: int = 0
    failed: int = 0
    compile_s: float = 0.0
    wall_s: float = 0.0
    cpu_s: float = 0.0


def split_controller(controller: Controller) -> tuple[Any, Any]:
    """Its arrays, and a hashable remainder that `join_controller` puts them back into."""
    if not isinstance(controller, Controller):
        raise InputError(f"{controller!r:.60} is not a controller; pass an instance of a Controller subclass")
    arrays, rest = eqx.partition(traceable(controller), eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return arrays, (tuple(leaves), structure)


def join_controller(arrays: Any, rest: Any) -> Controller:
    return eqx.combine(arrays, jax.tree.unflatten(rest[1], rest[0]))


def over_devices(day: Callable[[Any, Array], Any], devices: tuple[Any, ...]) -> Callable[[Any, Array], Any]:
    """`day(shared, replication)` for an array of replications: side by side on each device, and split over them."""
    function = jax.vmap(day, in_axes=(None, 0))
    if len(devices) == 1:
        return function
    split = PartitionSpec("replication")
    mesh = Mesh(np.array(devices), ("replication",))
    return jax.shard_map(function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)


def days(shared: Any, replications: Array, *, rest: Any, devices: tuple[Any, ...]) -> Day:
    """The whole program. `shared` is (setting, the controller's arrays, seed, random)."""

    def one(shared: Any, replication: Array) -> Day:
        setting, arrays, seed, random = shared
        noise = draw_noise(seed, replication, random)
        return run_day(setting, join_controller(arrays, rest), noise, trajectory=True)

    return over_devices(one, devices)(shared, replications)


run_days = jax.jit(days, static_argnames=("rest", "devices"))


def plan_lanes(
    network: Network, replications: int, chunk: int | None, lanes: int = LANES
) -> tuple[tuple[Any, ...], int]:
    """The devices to use, and the replications that each takes at a time."""
    devices = tuple(jax.local_devices()[: min(replications, chunk or replications)])
    if chunk is not None:
        return devices, -(-min(chunk, replications) // len(devices))
    most = _LANES_ON_GPU
    if devices[0].platform == "cpu":
        most = int(np.clip(_VISITS_PER_CPU_DEVICE // network.visits, 1, lanes))
    each = -(-replications // len(devices))
    lanes = -(-each // -(-each // most))
    return devices, lanes if lanes < 8 else round_up(lanes)


def check_count(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{name} is {value!r}; give a whole number from {least:,} to {most:,}")


def _simulate(program: Any, shared: Any, size: int, end: int, first: int) -> Day:
    done = program(shared, np.arange(first, first + size, dtype=np.int32))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[: end - first], done)


def run_batch(
    setting: Setting,
    controller: Controller,
    stats: RunStats,
    *,
    replications: int,
    seed: int,
    first: int = 0,
    chunk: int | None = None,
    random: bool = True,
) -> Iterator[Day]:
    """Yield days `first`, `first + 1` and so on, as NumPy arrays with a leading replication axis.

    A day depends on the seed and its number alone. What the run takes is added to `stats`.
    """
    check_count("replications", replications, 1, MAX_REPLICATIONS)
    check_count("seed", seed, 0, MAX_SEED)
    if chunk is not None:
        check_count("chunk", chunk, 1, MAX_REPLICATIONS)
    arrays, rest = split_controller(controller)
    cached = max(_STOPS_IN_CACHE // math.prod(setting.network.shape) // VECTOR, 1) * VECTOR
    most = LANES if controller._computes_much else min(cached, LANES)
    devices, lanes = plan_lanes(setting.network, replications, chunk, most)
    if chunk is None and not controller._computes_much:
        # With one lane, XLA copies whole tables at each event, which costs a rule far more than a spare lane.
        lanes = max(lanes, 2)
    workers = 1
    if devices[0].platform == "cpu":
        # In step, all cores would wait for the slowest. So each runs one device's program, whenever it is free.
        workers, devices = len(devices), devices[:1]
    size, end, stranded = lanes * len(devices), first + replications, 0.0
    lengths = jax.device_get(setting.network.stops).all.last_stop[:, :1].astype(int) + 1
    static: dict[str, Any] = {"rest": rest, "devices": devices}
    while first < end:
        shared = jax.device_put((setting, arrays, np.uint32(seed), np.bool_(random)))
        began = time.perf_counter()
        program = compiled(run_days, (shared, np.zeros(size, np.int32)), all_ours=controller._is_ours, **static)
        stats.compile_s += time.perf_counter() - began
        simulate = functools.partial(_simulate, program, shared, size, end)
        wall, cpu = time.perf_counter(), time.process_time()
        for done in in_order(simulate, range(first, end, size), workers):
            if np.any(done.shortage):
                setting = setting.grown(done.shortage)
                break
            stats.visits += int(np.sum(done.ran * lengths))
            stats.solves += int(done.counters.solves.sum())
            stats.unconverged += int(done.counters.unconverged.sum())
            stats.failed += int(done.counters.failed.sum())
            stranded += float(done.stranded.sum())
            first += len(done.stranded)
            yield done
        stats.wall_s += time.perf_counter() - wall
        stats.cpu_s += time.process_time() - cpu
    if stranded / replications >= 0.5:
        warnings.warn(
            f"{stranded / replications:,.1f} passengers a day were still waiting after the last bus, and each is "
            "charged a further headway; if they are many, check capacity against demand",
            stacklevel=2,
        )
