"""Many replications: one compiled program that runs days side by side, shared among cores or cards."""

import dataclasses
import functools
import logging
import math
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from transitjax.control.controller import Controller
from transitjax.control.local import Local
from transitjax.control.parameters import parameters, with_parameters
from transitjax.control.rules.simple_rules import in_common_form
from transitjax.control.splitting import Remainder, rejoined, split_controller, traceable
from transitjax.errors import check_count
from transitjax.execution.devices import Device, Place
from transitjax.execution.layout import SHORT_DAY, lay_out
from transitjax.execution.programs import compiling, finished
from transitjax.execution.threads import awaited, in_background, in_order
from transitjax.numerics.forms import Form, in_form
from transitjax.numerics.indexing import NEVER
from transitjax.scenario.arrays.width import MAX_WIDTH
from transitjax.simulator.day import whole_day
from transitjax.simulator.draws import Luck
from transitjax.simulator.readings import STOP_FIELDS, by_stop, on_shared_links, second_moments
from transitjax.simulator.setting import Setting, Shortage
from transitjax.simulator.totals import Counters

MAX_REPLICATIONS = 1_000_000
MAX_SEED = 2**32 - 1
# One part in so many of a long day is run first, to time it.
_TRIAL = 40


@dataclasses.dataclass
class RunStats:
    """What a batch took. `wall_s` and `cpu_s` leave compiling out, and `unconverged` includes `failed`."""

    visits: int = 0
    solves: int = 0
    unconverged: int = 0
    failed: int = 0
    compile_s: float = 0.0
    wall_s: float = 0.0
    cpu_s: float = 0.0
    device: str | None = None
    """It is `cpu` or `gpu`. Results that an earlier release stored have neither this nor `steps`."""
    steps: int | None = None
    """Those of the longest day."""


class Days(NamedTuple):
    """What some days came to. They are summed on the device, so that little has to be copied from it."""

    lines: Any
    """By [day, line], the sums of `STOP_FIELDS` over the line's stops."""
    stops: Any
    """By [line, stop], their sums over the days."""
    moments: Any
    """The stops' `second_moments`."""
    shared: Any
    """By day, the fields of `SharedSums`."""
    counts: Any
    """By day, the fields of `Counters`."""
    shortage: Shortage
    visits: Any
    """By [day, visit], the fields of `VisitRow`; and `ran` says which [day, line, trip] ran. Both may be None."""
    ran: Any

    @property
    def counters(self) -> Counters:
        return Counters(*self.counts.T)

    def total(self, field: str) -> np.ndarray:
        """By day, one of `STOP_FIELDS` over the whole network."""
        return self.lines[..., STOP_FIELDS.index(field)].sum(axis=1, dtype=float)


class Shared(NamedTuple):
    """The arguments of the program that are the same for every day."""

    setting: Setting
    controller: Any
    """Its arrays."""
    seed: Any
    random: Any
    until: Any


class Lanes(NamedTuple):
    """The arguments of the program that are by day."""

    number: Any
    real: Any
    """False for a spare lane, which repeats the last day."""
    parameters: dict[str, Any]
    """By name, any of the controller's numbers of which each day has its own."""


@functools.partial(jax.jit, static_argnames=("rest", "place", "keep_visits"))
def run_days(shared: Shared, lanes: Lanes, *, rest: Remainder, place: Place, keep_visits: bool) -> Days:
    """The whole program."""

    def one_day(shared: Shared, lane: Lanes) -> Days:
        setting, luck = shared.setting, Luck.of_day(shared.seed, lane.number, shared.random)
        with rejoined(shared.controller, rest) as controller:
            controller = with_parameters(controller, lane.parameters)
            outcome = whole_day(setting, controller, luck, keep_visits=keep_visits, until=shared.until)
        stops, rows = by_stop(setting, outcome), outcome.totals.visits
        return Days(
            lines=stops.sum(axis=1),
            stops=jnp.where(lane.real, stops, 0),
            moments=None,
            shared=on_shared_links(setting, outcome),
            counts=outcome.totals.counts,
            shortage=outcome.shortage,
            visits=rows and rows.data,
            ran=outcome.ran if keep_visits else None,
        )

    with in_form(place.form):
        days = place.over_days(one_day)(shared, lanes)
    return days._replace(stops=days.stops.sum(axis=0), moments=second_moments(days.stops))


class Batch:
    """Days `first`, `first + 1` and so on under one controller. Its program compiles from the moment it is made.

    A day depends on the seed and its number alone. The first `trajectories` days keep a row for every visit. With
    `variants`, which gives some of the controller's single numbers a value by [day, variant], each day is run once for
    each variant.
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
        trajectories: int = 0,
        variants: Mapping[str, np.ndarray] | None = None,
        device: Device = "auto",
        events_per_step: int | None = None,
    ) -> None:
        check_count("replications", replications, 1, MAX_REPLICATIONS)
        check_count("seed", seed, 0, MAX_SEED)
        if chunk is not None:
            check_count("chunk", chunk, 1, MAX_REPLICATIONS)
        if events_per_step is not None:
            check_count("events_per_step", events_per_step, 1, MAX_WIDTH)
        self._numbers = np.arange(first, first + replications, dtype=np.int32)
        if variants:
            self._numbers = self._numbers.repeat(next(iter(variants.values())).shape[1])
        self._layout = lay_out(
            setting,
            controller,
            days=len(self._numbers),
            device=device,
            chunk=chunk,
            events_per_step=events_per_step,
            keep_visits=trajectories > 0,
        )
        if self._layout.common_rules and not variants:
            controller = in_common_form(controller)
        self._arrays, self._rest = split_controller(controller)
        # An optimiser's numbers are always by day, so that trying variants needs no other program.
        own = parameters(traceable(controller)) if controller._solves else {}
        values = {name: each.value for name, each in own.items() if not each.value.ndim} | dict(variants or {})
        self._parameters = {name: np.asarray(value, jnp.result_type(float)) for name, value in values.items()}
        self._seed, self._random, self._trajectories = np.uint32(seed), np.bool_(random), trajectories
        self._controller, self._compile_s = controller, 0.0
        self._compile(setting)

    def _shared(self) -> Shared:
        """It is made anew when it is needed, so that batches which wait their turn take no memory."""
        setting, controller = self._setting, self._controller
        if self._layout.pad:
            setting = setting.padded(spare_lines=controller._is_ours and not isinstance(controller, Local))
        setting = setting.widened(self._layout.width, at_once=self._layout.at_once)
        until = np.asarray(NEVER, jnp.result_type(float))
        return self._layout.place.put(Shared(setting, self._arrays, self._seed, self._random, until))

    def _lanes(self, first: int) -> Lanes:
        places = np.arange(first, first + self._layout.size)
        return Lanes(
            number=np.take(self._numbers, places, mode="clip"),
            real=places < len(self._numbers),
            parameters={name: np.take(values, places, mode="clip") for name, values in self._parameters.items()},
        )

    def _compile(self, setting: Setting) -> None:
        began, self._setting, layout = time.perf_counter(), setting, self._layout
        static: dict[str, Any] = {"rest": self._rest, "place": layout.place, "keep_visits": layout.keep_visits}
        self._program = compiling(run_days, (self._shared(), self._lanes(0)), **static)
        self._compile_s += time.perf_counter() - began

    def ready(self) -> Any:
        """Wait for the program, and return it."""
        began = time.perf_counter()
        program = finished(self._program)
        self._compile_s += time.perf_counter() - began
        return program

    def _simulate(self, program: Any, shared: Shared, first: int) -> Days:
        """One call's days on the host, without their padding."""
        done, network = program(shared, self._lanes(first)), self._setting.network
        days, lines, kept = slice(len(self._numbers) - first), network.shape[0], self._trajectories - first
        visits = ran = None
        if kept > 0:
            # A card holds the rows of all the batch's days, which would take long to copy.
            rows = done.visits[:kept] if self._layout.place.form is Form.GPU else done.visits
            visits = np.asarray(rows)[days][:kept, : self._setting.world.visits]
            ran = np.asarray(done.ran)[days][:kept, :lines, : network.no_trip + 1]
        return Days(
            lines=np.asarray(done.lines)[days, :lines],
            stops=np.asarray(done.stops)[:lines],
            moments=np.asarray(done.moments)[:, :lines],
            shared=np.asarray(done.shared)[days],
            counts=np.asarray(done.counts)[days],
            shortage=jax.tree.map(lambda flags: np.asarray(flags)[days], done.shortage),
            visits=visits,
            ran=ran,
        )

    def _say_how_long(self, program: Any, shared: Shared) -> None:
        """Days that run side by side all end together, so a long wait for the first is estimated from their start."""
        planned = np.sort(self._setting.network.trips.all.planned, axis=None)
        until, began = planned[np.sum(planned < NEVER / 2) // _TRIAL], time.perf_counter()
        start = shared._replace(until=self._layout.place.put(until))
        visits = int(awaited(in_background(self._simulate, program, start, 0)).counters.visits.max())
        calls = math.ceil(len(self._numbers) / (self._layout.size * self._layout.workers))
        minutes = (time.perf_counter() - began) * self._setting.world.visits / max(visits, 1) * calls / 60
        logging.getLogger(__name__).info(f"these days will take about {max(minutes, 1):,.0f} min")

    def run(self, stats: RunStats) -> Iterator[Days]:
        """Yield the days, a few at a time, and add what they took to `stats`."""
        first, end, stranded, layout = 0, len(self._numbers), 0.0, self._layout
        is_long = self._controller._solves and self._setting.most_events > SHORT_DAY
        stats.device = layout.place.name
        while first < end:
            program, shared = self.ready(), self._shared()
            if is_long and not first and logging.getLogger(__name__).isEnabledFor(logging.INFO):
                self._say_how_long(program, shared)
            wall, cpu, shortage = time.perf_counter(), time.process_time(), None
            simulate = functools.partial(self._simulate, program, shared)
            for days in in_order(simulate, range(first, end, layout.size), layout.workers):
                if np.any(days.shortage):
                    shortage = days.shortage
                    break
                _count(stats, days.counters)
                stranded += float(days.total("stranded").sum())
                first += len(days.lines)
                yield days
            stats.wall_s += time.perf_counter() - wall
            stats.cpu_s += time.process_time() - cpu
            if shortage is not None:
                padded = shared.setting
                self._compile(self._setting.with_room(buses=padded.network.buses).grown(shortage))
        stats.compile_s += self._compile_s
        if (stranded := stranded / end) >= 0.5:
            warnings.warn(
                f"{stranded:,.1f} passengers a day were still waiting after the last bus, and each is "
                "charged a further headway; if they are many, check capacity against demand",
                stacklevel=2,
            )


def _count(stats: RunStats, counters: Counters) -> None:
    stats.visits += int(counters.visits.sum())
    stats.solves += int(counters.solves.sum())
    stats.unconverged += int(counters.unconverged.sum())
    stats.failed += int(counters.failed.sum())
    stats.steps = max(stats.steps or 0, int(counters.steps.max()))


def run_batch(setting: Setting, controller: Controller, stats: RunStats, **options: Any) -> Iterator[Days]:
    return Batch(setting, controller, **options).run(stats)
