"""The control room: from what it knows, the responses to an incident in order of what they would save."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from transitjax.control.controller import Controller
from transitjax.control.stored import as_controller
from transitjax.errors import InputError, check_count
from transitjax.execution.batch import MAX_SEED
from transitjax.execution.runtime import usable_cores
from transitjax.execution.threads import in_order
from transitjax.files.times import format_time, parse_time
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.incidents import in_words
from transitjax.scenario.schema.parts import Incident
from transitjax.scenario.storage.folder import as_scenario
from transitjax.study.kinds import todays_practice
from transitjax.study.respond.candidates import candidates
from transitjax.study.respond.edits import NOTHING, Response, edited
from transitjax.study.respond.knowledge import Knowledge, from_visits, futures, now_of
from transitjax.study.respond.outlook import Outlook
from transitjax.study.respond.stage import LANES, ShortOfRoom, Stage
from transitjax.study.respond.streets import Call, Streets
from transitjax.study.statistics import Estimate, estimate

Result = TypeVar("Result")

MAX_STANDBYS, MAX_FUTURES = 8, 512
# How many responses go on to the second round of futures, how many pairs join them, and how many reach the last.
_SECOND_ROUND, _PAIRS, _LAST_ROUND = 4, 3, 2


class Ranked(NamedTuple):
    response: Response
    hours_saved: Estimate
    """Passengers' weighted hours, against doing nothing."""
    futures: int
    """Those on which that is measured. A response that starts badly gets few."""


@dataclasses.dataclass(frozen=True)
class Ranking:
    """The responses to one incident, best first. `best` is to do nothing, unless the first clearly beats that."""

    incident: Incident
    responses: tuple[Ranked, ...]
    is_over: bool = False
    """Whether it is a blockage that has been seen to lift."""

    @property
    def occasion(self) -> str:
        if self.is_over:
            return f"At {format_time(self.incident.end or 0)}, the blockage of line {self.incident.line} lifts"
        return in_words(self.incident)

    @property
    def best(self) -> Response:
        for response, saved, _ in self.responses[:1]:
            if (saved.mean or 0) > (saved.ci95 or 0):
                return response
        return NOTHING


class ControlRoom:
    """Ranks responses to a scenario's incidents, from the stop visits that have been reported so far.

    `standby` has a stop, written `LINE:SEQUENCE`, for each spare bus. The best responses meet `futures` futures. The
    programs compile at the first question, and serve all later ones.
    """

    def __init__(
        self,
        scenario: Scenario | str | Path,
        controller: Controller | str | Path | None = None,
        *,
        standby: Iterable[str] = (),
        futures: int = 128,
        seed: int = 0,
    ) -> None:
        check_count("futures", futures, 4 * LANES, MAX_FUTURES)
        check_count("seed", seed, 0, MAX_SEED)
        scenario = as_scenario(scenario)
        if not scenario.incidents:
            raise InputError(f"scenario {scenario.name!r} has no incidents; list some in incidents.csv")
        self._stands = standby_stops(scenario, [standby] if isinstance(standby, str) else list(standby))
        self._controller = as_controller(todays_practice(scenario) if controller is None else controller)
        self._controller._check_fits(scenario)
        self._stage, self._streets = Stage(scenario, self._controller), Streets(scenario)
        self._seed, self._batches = seed, -(-futures // LANES)

    def rank(self, visits: Any, *, until: float | str, incident: Incident | None = None) -> Ranking:
        """The responses to an incident, by default the last to have begun.

        `visits` has rows such as `observe` takes, with any `departure_s`. All is taken to be known `until` a time of
        day, and nothing after it. Incidents that begin later are not known either.
        """
        known, scenario = self._known(visits, until), self._stage.scenario
        begun = [each for each in scenario.incidents if each.start - scenario.start <= known.until]
        if not begun or (incident is not None and incident not in begun):
            time = format_time(known.until + scenario.start)
            raise InputError(f"{'no' if incident is None else 'no such'} incident of the scenario has begun by {time}")
        return self._with_room(lambda: self._ranking(known, incident or max(begun, key=lambda each: each.start)))

    def futures(self, visits: Any, *, until: float | str, response: Response = NOTHING) -> np.ndarray:
        """The `weighted_s` of days that start from these visits, with a response that `rank` has given for them."""
        known = self._known(visits, until)

        def scores() -> np.ndarray:
            return _Trial(self, known, self._batches).scores([response], range(self._batches))[0]

        return self._with_room(scores)

    def _known(self, visits: Any, until: float | str) -> Knowledge:
        try:
            seconds = parse_time(until) if isinstance(until, str) else float(until)
        except ValueError as error:
            raise InputError(f"until: {error}") from None
        return from_visits(self._stage, visits, until=seconds - self._stage.scenario.start)

    def _with_room(self, work: Callable[[], Result]) -> Result:
        while True:
            try:
                return work()
            except ShortOfRoom as error:
                self._stage.grow(error.args[0])

    def _free_stands(self, known: Knowledge) -> dict[int, Call]:
        sent = {taken.response._standby for taken in known.taken}
        return {number: stand for number, stand in enumerate(self._stands) if number not in sent}

    def _ranking(self, known: Knowledge, incident: Incident) -> Ranking:
        """All meet a quarter of the futures, and the better ones more. The last round has fresh ones."""
        trial, quarter = _Trial(self, known, self._batches), self._batches // 4
        responses = candidates(trial.outlook(), incident, self._free_stands(known))
        saved = dict(zip(responses, trial.savings(responses, range(quarter)), strict=True))

        def in_rank(some: Iterable[Response]) -> list[Response]:
            return sorted(some, key=lambda response: -saved[response].mean())

        ranks = in_rank(responses)
        second = [*ranks[:_SECOND_ROUND], *_pairs([each for each in ranks if saved[each].mean() > 0])[:_PAIRS]]
        for response, more in zip(second, trial.savings(second, range(quarter, 2 * quarter)), strict=True):
            saved[response] = np.append(saved.get(response, []), more)
        last = in_rank(second)[:_LAST_ROUND]
        saved |= dict(zip(last, trial.savings(last, range(2 * quarter, self._batches)), strict=True))
        order = dict.fromkeys([*in_rank(last), *in_rank(second), *ranks])
        is_over = incident.end is not None and incident.end - self._stage.scenario.start <= known.until
        return Ranking(
            incident, tuple(Ranked(each, estimate(saved[each]), len(saved[each])) for each in order), is_over
        )


def _pairs(ranked: Sequence[Response]) -> list[Response]:
    """Of two different kinds, the best two that can be ordered together."""
    found: dict[frozenset[str], Response] = {}
    for first, second in itertools.combinations(ranked, 2):
        if first.kind != second.kind and first.goes_with(second):
            found.setdefault(frozenset((first.kind, second.kind)), first.together_with(second))
    return list(found.values())


class _Trial:
    """Batches of futures that stand at one moment, and what responses make of them."""

    def __init__(self, room: ControlRoom, known: Knowledge, batches: int) -> None:
        self._room, self._stage, self._now = room, room._stage, now_of(room._stage, known)

        def start(batch: int) -> Any:
            luck, state = futures(self._stage, known, seed=room._seed, batch=batch)
            end, ending = self._stage.go_on(luck, state)
            return luck, state, None if batch else end, ending

        # The first is run alone if it has to compile.
        first = [] if self._stage.is_compiled else [start(0)]
        self._batches = first + list(in_order(start, range(len(first), batches), usable_cores()))

    def outlook(self) -> Outlook:
        _, start, end, _ = self._batches[0]
        return Outlook(self._stage, self._room._streets, start=start, end=end, now=self._now)

    def scores(self, responses: Sequence[Response], batches: Sequence[int]) -> np.ndarray:
        """By [response, future]."""

        def score(case: tuple[Response, int]) -> np.ndarray:
            luck, state, _, untouched = self._batches[case[1]]
            if not case[0]._edits:
                return untouched.score
            return self._stage.go_on(luck, edited(self._stage, state, case[0], self._now))[1].score

        found = list(in_order(score, itertools.product(responses, batches), usable_cores()))
        return np.reshape(found, (len(responses), LANES * len(batches)))

    def savings(self, responses: Sequence[Response], batches: Sequence[int]) -> np.ndarray:
        """In weighted hours. Each day has its own number of passengers, so the change for one is scaled by the mean."""
        passengers = np.mean([ending.journeys for *_, ending in self._batches])
        return (self.scores([NOTHING], batches) - self.scores(responses, batches)) * passengers / 3600


def standby_stops(scenario: Scenario, given: Sequence[str]) -> list[Call]:
    if len(given) > MAX_STANDBYS:
        raise InputError(f"{len(given)} standbys is past the limit of {MAX_STANDBYS}; give fewer")
    names, found = [line.line for line in scenario.lines], []
    for text in given:
        if (parts := re.fullmatch(r"(.+):\s*([0-9]{1,9})\s*", str(text))) is None:
            raise InputError(f"standby {text!r:.60}: write a line and a stop's number, like {names[0]}:1")
        name, sequence = parts[1] if parts[1] in names else parts[1].strip(), int(parts[2])
        if name not in names:
            raise InputError(f"standby {text!r:.60}: there is no such line; use one of {', '.join(names[:12])}")
        stops = len(scenario.lines[names.index(name)].stops)
        if not 1 <= sequence <= stops:
            raise InputError(f"standby {text!r:.60}: line {name!r} has no stop {sequence}; give from 1 to {stops}")
        found.append((names.index(name), sequence - 1))
    return found
