"""What a comparison found, in words that claim no more than its intervals do, and leave no clear harm unsaid."""

from collections.abc import Callable
from typing import NamedTuple

import polars as pl
from markupsafe import Markup

from transitjax.control.spec import CONTROLLERS
from transitjax.files.times import format_time
from transitjax.report import words
from transitjax.report.effects import effects, hours_saved
from transitjax.report.line_table import by_line, main_lines
from transitjax.study.compare.comparison import Comparison
from transitjax.study.compare.what_if import FEWER_ORDERS, HOLDS_ONLY, NO_SPEEDING, outcomes
from transitjax.study.kinds import todays_practice
from transitjax.study.statistics import Estimate, change_pct, clear, clearly_lower

Naming = Callable[[str], Markup]

# Points of the gain. The headline names a larger reliance on speed.
_MUCH_OF_THE_GAIN = 10
_NO_SPEED_KMH = 0.01
_LINES_NAMED = 3


class Finding(NamedTuple):
    headline: Markup
    harms: Markup
    """The rest of the headline, or empty."""
    details: list[Markup]
    challenger: str | None
    """The best controller after the baseline."""
    wins: bool


def naming(result: Comparison) -> Naming:
    """A scenario without timepoints says nothing of what drivers do today."""

    def called(controller: str) -> Markup:
        today = words.kind(result, controller) == todays_practice(result.scenario) == "timetable"
        return Markup("today's practice") if today else words.called(controller)

    return called


def find(result: Comparison, own_names: Naming | None = None) -> Finding:
    called, ranked = own_names or naming(result), result.ranking()

    def introduced(controller: str) -> Markup:
        if own_names or called(controller) != words.called(controller) or controller == "none":
            return called(controller)
        return Markup("{} ({})").format(called(controller), words.described(words.kind(result, controller))[0])

    if not ranked:
        minutes = (result.summary()[result.baseline]["weighted_s"].mean or 0) / 60
        text = "Under {}, a journey takes {:.1f} weighted minutes; there is nothing to compare that with."
        return Finding(Markup(text).format(called(result.baseline), minutes), Markup(), [], None, False)
    best, change = ranked[0], _change(result, ranked[0])
    headline = _weighted(introduced(best), called(result.baseline), change, several=len(ranked) > 1)
    if not clearly_lower(change):
        advice = "Keep to {}." if clear(change) else "On this evidence, keep to {}; more days may show a small gain."
        details = [Markup(advice).format(called(result.baseline))]
        if gainers := by_line(result, best).filter(pl.col("change_pct") < -pl.col("change_ci95"))["line"].to_list():
            details.append(Markup("Passengers seem to gain on {}.").format(_some_lines(result, gainers)))
        return Finding(headline, _sentence("Under it, {}.", _worse(result, best)), details, best, False)
    details, journey = _what_to_do(result, best, by_parts=own_names is None), effects(result, best)["journey_s"]
    if clearly_lower(journey.change):
        details.append(Markup("Weighted time falls by {size} (95% interval {sizes}).").format(**_sizes(change)))
        headline = Markup("Against {}, {} saves passengers {} a journey, or {} hours in all from {} to {}.").format(
            called(result.baseline),
            introduced(best),
            words.duration(60 * (journey.change.mean or 0)),
            words.amount(hours_saved(result, best).mean or 0),
            *map(format_time, (result.scenario.start, result.scenario.end)),
        )
    details += _others(result, ranked, called)
    return Finding(headline, _sentence("But {}.", harms(result, best)), details, best, True)


def _sentence(form: str, clauses: list[str]) -> Markup:
    return Markup(form).format(words.listed(clauses, ", and ")) if clauses else Markup()


def _change(result: Comparison, controller: str, against: str | None = None) -> Estimate:
    return change_pct(result.daily(controller), result.daily(against or result.baseline))


def changes_speed(result: Comparison, controller: str) -> bool:
    return bool((result.stops.filter(controller=controller)["speed_change_kmh"].abs() > _NO_SPEED_KMH).any())


def speeds_up(result: Comparison, controller: str) -> bool:
    """Whether buses are told to drive faster than under the baseline, from the stops at which they do so on average."""
    faster = pl.col("speed_change_kmh").clip(0).mean().fill_null(0)
    own, base = (result.stops.filter(controller=each).select(faster).item() for each in (controller, result.baseline))
    return bool(own - base > _NO_SPEED_KMH)


def starts_early(result: Comparison, controller: str) -> bool:
    """Whether the scenario lets trips leave before their time, and this controller may ask for that."""
    name, _, options = words.kind(result, controller).partition(":")
    by_default = name in ("linear", "policy", "mpc-terminal") or name not in CONTROLLERS
    asks = "early=true" in options or (by_default and "early=false" not in options)
    return asks and result.scenario.control.early_start_s > 0


def harms(result: Comparison, controller: str) -> list[str]:
    found, cases = [], outcomes(result, controller)
    if NO_SPEEDING in cases:
        if (needs := 100 - (cases[NO_SPEEDING].kept_pct.mean or 0)) >= _MUCH_OF_THE_GAIN:
            found.append(f"{f'{needs:.0f}%' if needs < 99.5 else 'all'} of the gain needs drivers to speed up")
    elif speeds_up(result, controller):
        found.append("it has drivers speed up")
    if FEWER_ORDERS in cases and not clearly_lower(cases[FEWER_ORDERS].change_pct):
        found.append(f"no clear gain is left if drivers follow {FEWER_ORDERS}")
    return found + _worse(result, controller)


def _worse(result: Comparison, controller: str) -> list[str]:
    return [effect.harm for effect in effects(result, controller).values() if effect.verdict == "worse"]


def _sizes(change: Estimate) -> dict[str, str]:
    mean, error = change.mean or 0, change.ci95 or 0
    ends = (mean - error, mean + error)
    # Enough decimals that an interval which leaves zero out does not seem to touch it.
    digits = next((digits for digits in (1, 2) if min(map(abs, ends)) >= 0.5 * 10**-digits or not any(ends)), 3)
    return {
        "signed": f"{mean:+z.{digits}f}%",
        "size": f"{abs(mean):.{digits}f}%",
        "span": " to ".join(f"{end:+z.{digits}f}%" for end in ends),
        "sizes": " to ".join(f"{end:.{digits}f}%" for end in sorted(map(abs, ends))),
    }


def _weighted(best: Markup, baseline: Markup, change: Estimate, *, several: bool) -> Markup:
    if change.ci95 is None:
        text = "On one simulated day, {best} changed {time} by {signed} against {base}; one day proves nothing."
    elif not clear(change):
        text = (
            "No controller clearly beats {base}: the best, {best}, changes {time} by {signed}"
            if several
            else "There is no clear difference between {best} and {base}: {time} changes by {signed}"
        ) + ", and the 95% interval ({span}) includes zero."
    elif clearly_lower(change):
        text = "Against {base}, {best} cuts {time} by {size} (95% interval {sizes})."
    elif several:
        text = "No controller beats {base}: even the best, {best}, raises {time} by {size} (95% interval {sizes})."
    else:
        text = "Against {base}, {best} raises {time} by {size} (95% interval {sizes})."
    return Markup(text).format(best=best, base=baseline, time="passengers' weighted travel time", **_sizes(change))


def _some_lines(result: Comparison, lines: list[str]) -> Markup:
    by_id = {line.line: line for line in result.scenario.lines}
    named = words.listed([words.line_name(by_id[line]) for line in lines[:_LINES_NAMED]])
    if len(lines) > _LINES_NAMED:
        return Markup("{} lines, led by {}").format(len(lines), named)
    return Markup("line{} {}").format("s" * (len(lines) > 1), named)


def _what_to_do(result: Comparison, best: str, *, by_parts: bool) -> list[Markup]:
    """A controller can be brought in `by_parts`, and a timetable cannot."""
    said, lines, cases = [], by_line(result, best), outcomes(result, best)
    if not result.scenario.provenance.checked:
        said.append(Markup("No records back these figures, so calibrate before you act."))
    main, share = main_lines(lines)
    if by_parts and 0 < len(main) <= lines.height / 2:
        said.append(Markup("Look first at {}, where {:.0f}% of the gain is.").format(_some_lines(result, main), share))
    if losers := lines.filter(pl.col("change_pct") > pl.col("change_ci95"))["line"].reverse().to_list():
        said.append(Markup("Passengers lose on {}.").format(_some_lines(result, losers)))
    held = cases.get(HOLDS_ONLY)
    if held and changes_speed(result, best) and (held.kept_pct.mean or 0) > 100 - _MUCH_OF_THE_GAIN:
        said.append(Markup("Holds alone do about as well or better, so leave speed orders out."))
    return said


def _others(result: Comparison, ranked: list[str], called: Naming) -> list[Markup]:
    best, *others = ranked
    said = []
    for second in others[:1]:
        behind = clear(_change(result, best, second))
        verdict = "which is clearly behind" if behind else "and these days cannot tell the two apart"
        signed = f"{_change(result, second).mean:+z.1f}"
        said.append(Markup("Next is {}, at {}%, {}.").format(called(second), signed, verdict))
    gentle = (each for each in others if clearly_lower(_change(result, each)) and not harms(result, each))
    if harms(result, best) and (other := next(gentle, None)):
        gain = -(_change(result, other).mean or 0)
        said.append(Markup("With no clear harm, {} saves {:.1f}%.").format(called(other), gain))
    return said


def against_today(result: Comparison, challenger: str | None) -> Markup | None:
    """A warning, if drivers wait at timepoints today and the baseline does something else."""
    kinds = {words.kind(result, each): each for each in reversed(result.runs)}
    if todays_practice(result.scenario) != "timetable" or kinds.get("timetable") == result.baseline:
        return None
    text = Markup("The baseline is not today's practice, which is to wait at timepoints. ")
    if challenger is None or kinds.get("timetable") in (None, challenger):
        return text + Markup("Put <b>timetable</b> first to compare with that.")
    change = _sizes(_change(result, challenger, kinds["timetable"]))
    return text + Markup("Against that, {} changes weighted time by {signed} ({span}).").format(
        words.called(challenger), **change
    )
