"""Days that stop at any time and go on from there, with their states on the host in between, to be edited."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from transitjax.control.asking import first_memory
from transitjax.control.controller import Controller
from transitjax.control.splitting import Remainder, rejoined, split_controller
from transitjax.execution.devices import Place, cpus
from transitjax.execution.programs import compiling, finished
from transitjax.numerics.forms import Form, in_form
from transitjax.simulator.day import end_day, run
from transitjax.simulator.draws import Luck
from transitjax.simulator.setting import Setting, Shortage
from transitjax.simulator.state import State, begin_day, with_plan
from transitjax.simulator.step import detail_read_by


class Ending(NamedTuple):
    """What days come to, if they have run to their end."""

    weighted: Any
    """The passengers' weighted seconds, by [day, line, stop]."""
    journeys: Any
    shortage: Shortage

    @property
    def score(self) -> np.ndarray:
        return self.weighted.sum(axis=(1, 2), dtype=float) / np.maximum(self.journeys, 1)


@functools.partial(jax.jit, static_argnames=("rest", "place"))
def _begin(shared: tuple[Setting, Any], days: tuple[Luck, Any], *, rest: Remainder, place: Place) -> State:
    def one_day(shared: tuple[Setting, Any], day: tuple[Luck, Any]) -> State:
        (setting, arrays), (luck, present) = shared, day
        with rejoined(arrays, rest) as controller:
            controller = controller.prepare(setting.beliefs)
            memory = first_memory(controller, setting.beliefs)
            detail = detail_read_by(controller, setting, memory)
        return begin_day(setting, luck, detail=detail, keep_visits=True, memory=memory, present=present)

    with in_form(place.form):
        return place.over_days(one_day)(shared, days)


@functools.partial(jax.jit, static_argnames=("rest", "place"))
def _go_on(
    shared: tuple[Setting, Any, Any], days: tuple[Luck, State], *, rest: Remainder, place: Place
) -> tuple[State, Ending]:
    def one_day(shared: tuple[Setting, Any, Any], day: tuple[Luck, State]) -> tuple[State, Ending]:
        (setting, arrays, until), (luck, state) = shared, day
        with rejoined(arrays, rest) as controller:
            state = with_plan(setting, state, state.plan)
            state = run(setting, controller.prepare(setting.beliefs), luck, state, until)
        outcome = end_day(setting, state)
        tally = outcome.totals.stops.all
        walking = setting.world.walking_weight * setting.world.extra_walk * tally.journeys
        weighted = tally.seconds.weighted(setting.network.weights) + walking
        return state, Ending(weighted=weighted, journeys=tally.journeys.sum(), shortage=outcome.shortage)

    with in_form(place.form):
        return place.over_days(one_day)(shared, days)


class Continuing:
    """One controller's programs, for a few days side by side on a core. Once compiled, threads may share them."""

    def __init__(self, setting: Setting, controller: Controller) -> None:
        self._arrays, rest = split_controller(controller)
        self._place = Place(Form.CPU, cpus()[:1])
        self._static: dict[str, Any] = {"rest": rest, "place": self._place}
        self._setting = self._place.put(setting)
        self._programs: dict[Any, Any] = {}

    def _called(self, function: Any, *arguments: Any) -> Any:
        if function not in self._programs:
            self._programs[function] = compiling(function, self._place.put(arguments), **self._static)
        return jax.tree.map(np.asarray, finished(self._programs[function])(*self._place.put(arguments)))

    @property
    def is_compiled(self) -> bool:
        return _go_on in self._programs

    def begin(self, setting: Setting, luck: Luck, present: np.ndarray) -> State:
        """The setting may have other incidents than the programs' own, since a state carries those."""
        return self._called(_begin, (setting, self._arrays), (luck, present))

    def go_on(self, luck: Luck, state: State, until: float) -> tuple[State, Ending]:
        """Any edits to the state's plan take effect first."""
        shared = self._setting, self._arrays, np.asarray(until, jnp.result_type(float))
        return self._called(_go_on, shared, (luck, state))
