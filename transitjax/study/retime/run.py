"""A better timetable, by gradient through the simulator: the same trips and vehicles, at other times."""

import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from transitjax.control.controller import Controller
from transitjax.control.parameters import Parameter
from transitjax.control.stored import as_controller
from transitjax.errors import InputError, check_count
from transitjax.execution.batch import MAX_REPLICATIONS, MAX_SEED
from transitjax.execution.devices import Device, check_device
from transitjax.files.output import write_csv
from transitjax.scenario.arrays.build import Builder, build_network
from transitjax.scenario.arrays.trips import Window
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario, scenario_folder
from transitjax.simulator.setting import Setting
from transitjax.study.compare.comparison import Comparison, before_and_after
from transitjax.study.compare.measures import daily_figures
from transitjax.study.compare.run import run_on
from transitjax.study.retime.moved_days import MovedDays, keys_as_before
from transitjax.study.retime.moves import Moves, published_times
from transitjax.study.statistics import Estimate, change_pct, clearly_lower, show
from transitjax.study.tune.descent import Descent
from transitjax.study.windows import OtherWindow

MAX_STEPS = 10_000
_LEARNING_RATE = 0.2
# Timetables are compared after these shares of the steps.
_CANDIDATES = (0.25, 0.5, 0.75, 1.0)
# A step has gone over a cliff if its best day is this many of standard deviations above the last step's mean.
_CLIFF = 3.0
_SHOWN = ("weighted_s", "waiting_s", "transfer_s", "holding_s", "on_time_pct", "start_delay_s", "passengers")
_COLUMNS = {
    **{"line": pl.String, "trip_id": pl.String, "stop_id": pl.String, "stop_sequence": pl.Int64},
    **{"old_time": pl.String, "new_time": pl.String, "change_s": pl.Float64},
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Retiming:
    before: Comparison
    after: Comparison
    """Of the timetable that was tried, rounded, on the same days. No step saw them."""
    _changes: pl.DataFrame
    wider: OtherWindow | None = None
    """The same check in a wider window. It is only made if there is a gain to confirm."""

    @property
    def change_pct(self) -> Estimate:
        return change_pct(*(each.replications["weighted_s"].to_numpy() for each in (self.after, self.before)))

    @property
    def improved(self) -> bool:
        """Whether the whole 95% interval of the paired change is below zero, and the wider window confirms that."""
        return clearly_lower(self.change_pct) and self.wider is not None and self.wider.confirms

    @property
    def scenario(self) -> Scenario:
        """The one to use: the start, unless the gain is clear."""
        return (self.after if self.improved else self.before).scenario

    @property
    def changes(self) -> pl.DataFrame:
        """A row for each published time of `scenario` that has moved."""
        return self._changes if self.improved else self._changes.clear()

    def _figures(self) -> dict[str, dict[str, Estimate]]:
        return {name: next(iter(getattr(self, name).summary().values())) for name in ("before", "after")}

    def to_dict(self) -> dict[str, Any]:
        return {
            "scenario": self.scenario.name,
            "assumptions": list(self.scenario.assumptions),
            "seed": self.before.seed,
            "improved": self.improved,
            "change_pct": self.change_pct._asdict(),
            "wider_window": self.wider and self.wider.to_dict(),
            "times_moved": self.changes.height,
            **{name: {key: found[key]._asdict() for key in _SHOWN} for name, found in self._figures().items()},
        }

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write `scenario` in format 2, and changes.csv."""
        with scenario_folder(self.scenario, Path(folder), overwrite, lowest_format=2) as draft:
            write_csv(self.changes, draft / "changes.csv")

    def __repr__(self) -> str:
        figures, days = self._figures(), self.before.replications.height
        lines = [f"{self.scenario.name}, on {days} days that retiming never saw, with 95% intervals:", ""]
        lines += before_and_after(figures, _SHOWN)
        lines += [f"{'Change (%)':<18}{show(self.change_pct, 2):>36}", ""]
        if self.wider is not None:
            lines += [self.wider.sentence()]
        if self.improved:
            most = np.abs(self.changes["change_s"].to_numpy()).max(initial=0)
            lines += [f"{self.changes.height:,} times move, by up to {most:,.0f} s."]
        elif self.wider is not None:
            lines += ["The gain may come from the window's edges alone, so the timetable is kept."]
        else:
            lines += ["Retiming found nothing clearly better, so the timetable is kept."]
        return "\n".join([*lines, *(f"Assumed: {text}" for text in self.scenario.assumptions)])


def usual_dwells(scenario: Scenario) -> np.ndarray:
    return np.asarray(build_network(scenario).stops.all.usual_dwell, float)


def descend(
    moves: Moves,
    controller: Controller,
    seed: int,
    steps: int,
    days: int,
    unit_s: int,
    progress: Callable[[int], None],
    device: Device = "auto",
) -> np.ndarray:
    """Rounded moves. A missed transfer is a cliff beside the best offset, which a gradient may not see.

    So a step that scores far worse is taken back and later ones are shorter, and several timetables are scored.
    """
    simulated, candidates = MovedDays(moves, controller), {}
    descent = Descent({"moves": Parameter(np.zeros(moves.size), -np.inf, np.inf, 1.0)}, steps, _LEARNING_RATE)
    options: dict[str, Any] = {"seed": seed, "replications": days, "device": device}
    vector, length = np.zeros(moves.size), 1.0
    last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    for step in range(1, steps + 1):
        first = MAX_REPLICATIONS + (step + 1) * days
        scores, gradients = simulated.gradients(moves.rounded(vector, 1), 1, first=first, **options)
        if last is not None and scores.min() > last[1].mean() + _CLIFF * last[1].std() and days > 3:
            (vector, scores, gradients), length = last, length / 2
        last, descent.values["moves"] = (vector, scores, gradients), vector / moves.scale
        descent.step(scores, {"moves": gradients * moves.scale})
        vector = moves.allowed(vector + length * (descent.values["moves"] * moves.scale - vector))
        if step in [max(round(share * steps), 1) for share in _CANDIDATES]:
            for each in (vector, last[0])[: 1 + (length < 1)]:
                rounded = moves.rounded(each, unit_s)
                scores, _ = simulated.gradients(rounded, unit_s, first=MAX_REPLICATIONS, **options)
                candidates[scores.mean()] = rounded
        progress(step)
    return candidates[min(candidates)]


def _clock(seconds: int) -> str:
    """As GTFS writes it."""
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _changes(moves: Moves, vector: np.ndarray, tried: Scenario, service: np.ndarray) -> pl.DataFrame:
    scenario, rows = moves.scenario, []
    for line, own, times in zip(scenario.lines, moves.lines, published_times(tried, service), strict=True):
        regular = np.arange(scenario.start + line.offset_s % line.headway_s, scenario.end, line.headway_s)
        trips = [(trip.trip, trip.departure, j) for j, trip in enumerate(line.trips)]
        moved = np.round((own.trips @ vector)[:, None] + times - own.times, 1)
        for trip, start, j in trips or [(None, start, 0) for start in regular.tolist()]:
            for k in np.flatnonzero(np.abs(moved[j]) >= 0.5).tolist():
                stop, old = line.stops[k], round(start + own.times[j, k])
                clock = (_clock(time) for time in (old, round(old + moved[j, k]) % (48 * 3600)))
                rows.append(
                    (
                        line.line,
                        trip,
                        stop.stop,
                        k + 1 if stop.stop_sequence is None else stop.stop_sequence,
                        *clock,
                        moved[j, k],
                    )
                )
    return pl.DataFrame(rows, _COLUMNS, orient="row")


def retime(
    scenario: Scenario | str | Path,
    controller: Controller | str | Path = "timetable",
    *,
    seed: int = 0,
    max_move_s: float | None = None,
    fixed: Iterable[str] = (),
    whole_minutes: bool = False,
    steps: int = 40,
    replications: int = 16,
    check_replications: int = 128,
    progress: Callable[[str, int, int], None] | None = None,
    device: Device = "auto",
) -> Retiming:
    """Move the published times so as to lower the score under this controller.

    No time moves by more than `max_move_s`, which is by default half its line's headway. `fixed` names lines or
    routes that stay as they are. `progress` is called with a label, the work done and its total. `device` is as
    for `compare`.
    """
    scenario, controller, report = as_scenario(scenario), as_controller(controller), progress or (lambda *_: None)
    check_device(device)
    check_count("steps", steps, 1, MAX_STEPS)
    check_count("replications", replications, 1, MAX_REPLICATIONS // 100)
    check_count("check_replications", check_replications, 2, MAX_REPLICATIONS)
    check_count("seed", seed, 0, MAX_SEED)
    unit_s = 60 if whole_minutes else 1
    if max_move_s is not None and not unit_s <= max_move_s <= 6 * 3600:
        raise InputError(f"max_move_s is {max_move_s:g}; give from {unit_s} to 21,600 seconds")
    controller._check_fits(scenario)
    service = usual_dwells(scenario)
    moves = Moves(scenario, service, max_move_s, [fixed] if isinstance(fixed, str) else fixed)
    report("steps", 0, steps)
    vector = descend(
        moves, controller, seed, steps, replications, unit_s, lambda done: report("steps", done, steps), device
    )
    tried = moves.applied(vector, unit_s)

    def checked(name: str, timetable: Scenario) -> Comparison:
        builder = Builder(timetable)
        return run_on(
            Setting.built_by(builder, trip_keys=keys_as_before(builder, scenario)),
            timetable,
            {name: controller},
            replications=check_replications,
            seed=seed,
            trajectories=1,
            device=device,
            progress=lambda name, done: report(name, done, check_replications),
        )

    def scores_in(window: Window, timetable: Scenario) -> np.ndarray:
        builder = Builder(timetable, window=window)
        setting = Setting.built_by(builder, trip_keys=keys_as_before(builder, scenario))
        figures = daily_figures(setting, controller, replications=check_replications, seed=seed, device=device)
        return figures["weighted_s"]

    result = Retiming(checked("before", scenario), checked("after", tried), _changes(moves, vector, tried, service))
    if not clearly_lower(result.change_pct):
        return result
    window = Window.of(scenario).widened()
    before, after = scores_in(window, scenario), scores_in(window, tried)
    return dataclasses.replace(
        result, wider=OtherWindow.of(scenario, window, changes=after - before, before=before, after=after)
    )
