"""Days with incidents, on each of which the control room responds to what it knows then."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from transitjax.control.controller import Controller
from transitjax.errors import check_count
from transitjax.execution.continuing import Ending
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Incident
from transitjax.simulator.state import State
from transitjax.study.kinds import kind_of
from transitjax.study.respond.edits import Response, edited
from transitjax.study.respond.knowledge import Knowledge, Taken, now_of
from transitjax.study.respond.result import Responding, Way
from transitjax.study.respond.room import ControlRoom, Ranking
from transitjax.study.respond.stage import LANES, lucks, presence
from transitjax.study.respond.tables import burdens, visits_table

MAX_DAYS = 10_000
Choose = Callable[[Knowledge, Incident], Response]


class Played(NamedTuple):
    """A batch of days, at their end."""

    state: State
    ending: Ending
    taken: list[list[Taken]]
    """By day, a response for each occasion."""


def occasions(scenario: Scenario) -> list[tuple[float, Incident]]:
    """The control room decides when an incident begins, and again when a blockage lifts."""
    found = [(time, each) for each in scenario.incidents for time in (each.start, each.end) if time is not None]
    return sorted(((time - scenario.start, each) for time, each in found), key=lambda occasion: occasion[0])


def play(
    room: ControlRoom, *, seed: int, first: int, days: int = LANES, choose: Choose | None = None, ordinary: bool = False
) -> Played:
    """The days from `first` on. Without a way to `choose`, there is no response; an `ordinary` day has no incident."""
    stage, luck = room._stage, lucks(seed, first, of_futures=False)
    present, scenario = np.asarray(presence(stage.setting, luck)), stage.scenario
    state = stage.begin(stage.with_only(()) if ordinary else stage.setting, luck, present)
    taken: list[list[Taken]] = [[] for _ in range(days)]
    for until, incident in occasions(scenario) if choose else ():
        state = stage.go_on(luck, state, until + scenario.control.latency_s)[0]
        for day in range(days):
            known = Knowledge.of_day(state, day, until=until, present=present[day], taken=taken[day])
            assert choose is not None
            taken[day].append(Taken(now_of(stage, known), choose(known, incident)))
            state = edited(stage, state, taken[day][-1].response, taken[day][-1].time, day=day)
    return Played(*stage.go_on(luck, state), taken)


def respond(
    scenario: Scenario | str | Path,
    controller: Controller | str | Path | None = None,
    *,
    standby: Iterable[str] = (),
    replications: int = 32,
    futures: int = 128,
    seed: int = 0,
    progress: Callable[[str, int], None] | None = None,
) -> Responding:
    """Choose a response to each of a scenario's incidents on each of some days, and measure what that wins back.

    The controller is by default `timetable` if there are timepoints. `standby` and `futures` are as for `ControlRoom`.
    """
    check_count("replications", replications, 2, MAX_DAYS)
    room = ControlRoom(scenario, controller, standby=standby, futures=futures, seed=seed)
    return room._with_room(lambda: _responding(room, replications, seed, progress or (lambda *_: None)))


def _responding(room: ControlRoom, days: int, seed: int, progress: Callable[[str, int], None]) -> Responding:
    stage, decisions = room._stage, len(occasions(room._stage.scenario))
    rankings: dict[int, list[Ranking]] = {}
    endings: dict[str, list[Ending]] = {"ordinary": [], "no response": [], "response": []}
    responses, borne, visits = [], [], {}

    for first in range(0, days, LANES):
        count, made = min(LANES, days - first), list[Ranking]()

        def choose(known: Knowledge, incident: Incident, made: list[Ranking] = made, first: int = first) -> Response:
            made.append(room._ranking(known, incident))
            progress("days", first + len(made) // decisions)
            return made[-1].best

        ways = {
            "ordinary": play(room, seed=seed, first=first, ordinary=True),
            "no response": play(room, seed=seed, first=first),
            "response": play(room, seed=seed, first=first, days=count, choose=choose),
        }
        for name, played in ways.items():
            endings[name].append(played.ending)
        responses += [[taken.response for taken in day] for day in ways["response"].taken]
        borne.append(burdens(stage, ways["response"].state).head(count))
        if not first:
            rankings = {day: made[day::count] for day in range(count)}
            # The day that is shown is the first on which something was done, however well that turned out.
            shown = next((day for day in range(count) if any(each._edits for each in responses[day])), 0)
            visits = {name: visits_table(stage, played.state, shown) for name, played in ways.items()}

    return Responding(
        scenario=stage.scenario,
        controller=kind_of(room._controller) or "your own controller",
        seed=seed,
        window=stage.window,
        ways={name: Way.of(parts, days, visits[name]) for name, parts in endings.items()},
        responses=responses,
        burdens=pl.concat(borne).mean().row(0, named=True),
        shown_day=shown,
        rankings=tuple(rankings[shown]),
    )
