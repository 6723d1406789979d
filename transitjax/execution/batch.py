"""Many replications: one compiled program, vectorised over lanes, shared among cores or devices."""

import dataclasses
import functools
import logging
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from transitjax.control.base import Controller, traceable
from transitjax.control.local import Local
from transitjax.control.parameters import parameters, with_parameters
from transitjax.control.rules.simple_rules import in_common_form
from transitjax.errors import InputError
from transitjax.execution.programs import compiling
from transitjax.execution.threads import awaited, in_background, in_order
from transitjax.numerics.table import step_up
from transitjax.simulator.day import Day, run_day
from transitjax.simulator.noise import draw_noise
from transitjax.simulator.plain import plain_calls
from transitjax.simulator.setting import Setting

MAX_REPLICATIONS = 1_000_000
MAX_SEED = 2**32 - 1
LANES = 16
"""Days that one CPU device runs side by side: as many as the widest vector holds. More would miss the cache."""
_LANES_IN_LONG_SOLVES = 64
_LANES_ON_GPU = 4096
# Bounds the memory that a device's days take.
_VISITS_PER_CPU_DEVICE = 2**22
# Events in a day, and in a run, up to which compiling takes longer than a program made to measure would save.
_SHORT_DAY, _SHORT_RUN = 2**15, 2**23
# One part in so many of a long day is run first, to time it.
_TRIAL = 40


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


def over_devices(day: Callable[[Any, Any], Any], devices: tuple[Any, ...]) -> Callable[[Any, Any], Any]:
    """`day(shared, replication)` for an array of replications: side by side on each device, and split over them."""
    function = jax.vmap(day, in_axes=(None, 0))
    if len(devices) == 1:
        return function
    split = PartitionSpec("replication")
    mesh = Mesh(np.array(devices), ("replication",))
    return jax.shard_map(function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)


def days(shared: Any, lanes: Any, *, rest: Any, devices: tuple[Any, ...]) -> Day:
    """The whole program. `shared` is (setting, the controller's arrays, seed, random, plain calls).

    `lanes` is each day's number, and by name any of the controller's parameters that each has its own of.
    """

    def one(shared: Any, lane: Any) -> Day:
        (setting, arrays, seed, random, plain), (number, own) = shared, lane
        controller = with_parameters(join_controller(arrays, rest), own)
        return run_day(setting, controller, draw_noise(seed, number, random), plain)

    return over_devices(one, devices)(shared, lanes)


run_days = jax.jit(days, static_argnames=("rest", "devices"))


def plan_lanes(replications: int, chunk: int | None, lanes: int) -> tuple[tuple[Any, ...], int]:
    """The devices to use, and the replications that each takes at a time: on a CPU, at most `lanes`."""
    devices = tuple(jax.local_devices()[: min(replications, chunk or replications)])
    if chunk is not None:
        return devices, -(-min(chunk, replications) // len(devices))
    each, most = -(-replications // len(devices)), lanes if devices[0].platform == "cpu" else _LANES_ON_GPU
    return devices, min(most, step_up(each, 2, _LANES_ON_GPU))


def check_count(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{name} is {value!r}; give a whole number from {least:,} to {most:,}")


class Batch:
    """Days `first`, `first + 1` and so on under one controller. Its program compiles from the moment it is made.

    A day depends on the seed and its number alone. With `variants`, which gives some of an optimiser's single numbers
    a value by [day, variant], each day is run once for each variant.
    """

    def __init__(
        self,
        setting: Setting,
        controller: Controller,
        *,
        replications: int,
        seed: int,
        first: int = 0,
        chunk: int | None = None,
        random: bool = True,
        variants: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        check_count("replications", replications, 1, MAX_REPLICATIONS)
        check_count("seed", seed, 0, MAX_SEED)
        if chunk is not None:
            check_count("chunk", chunk, 1, MAX_REPLICATIONS)
        network, events = setting.network, int(setting.network.events)
        self._numbers = np.arange(first, first + replications, dtype=np.int32)
        if variants:
            self._numbers = self._numbers.repeat(next(iter(variants.values())).shape[1])
            replications = len(self._numbers)
        short_run = replications * events <= _SHORT_RUN
        controller = in_common_form(controller) if short_run and events <= _SHORT_DAY else controller
        self._arrays, rest = split_controller(controller)
        # An optimiser's numbers are always by day, so that trying variants needs no other program.
        own = parameters(traceable(controller)) if controller._computes_much else {}
        values = {name: each.value for name, each in own.items() if not each.value.ndim} | dict(variants or {})
        self._own = {name: np.asarray(value, jnp.result_type(float)) for name, value in values.items()}
        # An optimiser packs the days that need a large solve into groups, which are fuller in a larger batch.
        most = _LANES_IN_LONG_SOLVES if controller._computes_much and network.has_transfers and not short_run else LANES
        most = min(most, 2 ** max((_VISITS_PER_CPU_DEVICE // network.visits).bit_length() - 1, 1))
        devices, lanes = plan_lanes(replications, chunk, most)
        self._workers = 1
        if devices[0].platform == "cpu":
            # In step, all cores would wait for the slowest. So each runs one device's program, whenever it is free.
            self._workers, devices = len(devices), devices[:1]
            lanes = most if chunk is None and events <= _SHORT_DAY else lanes
        self._network, self._size = network, lanes * len(devices)
        self._draws, self._ours = (np.uint32(seed), np.bool_(random)), controller._is_ours
        self._spare_lines = self._ours and not isinstance(controller, Local)
        self._static: dict[str, Any] = {"rest": rest, "devices": devices}
        self._by_kind = events > _SHORT_DAY and not controller._computes_much
        self._foretold, self._compile_s = events > _SHORT_DAY and controller._computes_much, 0.0
        self._compile(setting)

    def _shared(self) -> Any:
        """Made anew when it is needed, so that batches which wait their turn take no memory."""
        setting = self._setting.padded(spare_lines=self._spare_lines)
        plain = plain_calls(setting.network) if self._by_kind else None
        return jax.device_put((setting, self._arrays, *self._draws, plain))

    def _lanes(self, first: int) -> Any:
        """Spare lanes repeat the last day."""
        places = np.arange(first, first + self._size)
        return jax.tree.map(lambda values: np.take(values, places, mode="clip"), (self._numbers, self._own))

    def _compile(self, setting: Setting) -> None:
        began, self._setting = time.perf_counter(), setting
        arguments = self._shared(), self._lanes(0)
        self._program = compiling(run_days, arguments, all_ours=self._ours, **self._static)
        self._compile_s += time.perf_counter() - began

    def ready(self) -> Any:
        """Waits for the program."""
        began = time.perf_counter()
        program = awaited(self._program)
        self._compile_s += time.perf_counter() - began
        return program

    def _simulate(self, program: Any, shared: Any, first: int) -> Day:
        done = program(shared, self._lanes(first))
        done = jax.tree.map(lambda leaf: np.asarray(leaf)[: len(self._numbers) - first], done)
        lines, trips = self._network.trips.data.shape[:2]
        return done._replace(
            tally=jax.tree.map(lambda sums: sums[:, :lines], done.tally),
            ran=done.ran[:, :lines, :trips],
            trajectory=jax.tree.map(lambda rows: rows[:, : self._network.visits], done.trajectory),
        )

    def _foretell(self, program: Any, shared: Any) -> None:
        """Days that run side by side all end together, so a long wait for the first is estimated from their start."""
        (network, beliefs), began = shared[0], time.perf_counter()
        start = dataclasses.replace(network, events=network.events // _TRIAL)
        awaited(in_background(self._simulate, program, (Setting(start, beliefs), *shared[1:]), 0))
        turns = -(-len(self._numbers) // (self._size * self._workers))
        minutes = (time.perf_counter() - began) * _TRIAL * turns / 60
        logging.getLogger(__name__).info(f"these days will take about {max(minutes, 1):,.0f} min")

    def run(self, stats: RunStats) -> Iterator[Day]:
        """Yield the days, as NumPy arrays with a leading replication axis, and add what they took to `stats`."""
        first, end, stranded = 0, len(self._numbers), 0.0
        lengths = jax.device_get(self._network.stops).all.last_stop[:, :1].astype(int) + 1
        while first < end:
            simulate = functools.partial(self._simulate, self.ready(), self._shared())
            if self._foretold and not first and logging.getLogger(__name__).isEnabledFor(logging.INFO):
                self._foretell(*simulate.args)
            wall, cpu, shortage = time.perf_counter(), time.process_time(), None
            for done in in_order(simulate, range(first, end, self._size), self._workers):
                if np.any(done.shortage):
                    shortage = done.shortage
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
            if shortage is not None:
                self._compile(self._setting.grown(shortage))
        stats.compile_s += self._compile_s
        if (stranded := stranded / len(self._numbers)) >= 0.5:
            warnings.warn(
                f"{stranded:,.1f} passengers a day were still waiting after the last bus, and each is "
                "charged a further headway; if they are many, check capacity against demand",
                stacklevel=2,
            )


def run_batch(setting: Setting, controller: Controller, stats: RunStats, **options: Any) -> Iterator[Day]:
    return Batch(setting, controller, **options).run(stats)
