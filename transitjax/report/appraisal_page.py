"""The page about an appraisal: what to choose, and then every option's gain, cost and changes."""

from collections.abc import Iterator
from typing import Any

from transitjax.report import appraisal_charts
from transitjax.report.render import chart, render
from transitjax.scenario.schema.description import Scenario
from transitjax.study.appraise.options import TODAY
from transitjax.study.appraise.priority import length_km
from transitjax.study.appraise.result import Appraisal, Outcome

_PARTS = ("riding", "dwell", "holding", "waiting", "transfer", "denied", "walking")
_MOST_NAMED = 12


def _trips(scenario: Scenario, name: str) -> float:
    """In the window, for one line."""
    line = next(line for line in scenario.lines if line.line == name)
    listed = sum(scenario.start <= trip.departure < scenario.end for trip in line.trips)
    return listed if line.trips else round((scenario.end - scenario.start) / line.headway_s, 1)


def _changes(outcome: Outcome, base: Scenario) -> Iterator[str]:
    """What the option does, in sentences."""
    option, changed = outcome.option, outcome.days.scenario
    names = {stop.stop: stop.name or stop.stop for line in base.lines for stop in line.stops}
    if option.scenario is not None:
        yield f"Runs the scenario “{changed.name}”."
    for key, value in option.dwell.model_dump(exclude_none=True).items() if option.dwell else ():
        what = {"door_s": "The doors take {:g} s", "doors": "The doors are {}"}.get(
            key, key[:-2].title() + " takes {:g} s"
        )
        yield f"{what.format(value)}, where today has {getattr(base.dwell, key)}."
    for each in option.priority:
        on_line = f" on line {each.line}" if each.line else ""
        yield (
            f"Priority from {names[each.from_stop]} to {names[each.to_stop]}, {length_km(base, [each]):.1f} km"
            f"{on_line}: running times go to {each.running_factor:.0%} of today's, "
            f"and their spread to {each.spread_factor:.0%}."
        )
    if closed := [names[stop] for stop in dict.fromkeys(option.close_stops)]:
        more = " and others" * (len(closed) > _MOST_NAMED)
        yield f"Closes {len(closed)} stop{'s' * (len(closed) > 1)}: {', '.join(closed[:_MOST_NAMED])}{more}."
    for headway in option.headway:
        yield f"Line {headway.line} runs every {headway.headway_s / 60:.3g} min."
    if option.headway or option.buses:
        counts = {line.line: (_trips(base, line.line), _trips(changed, line.line)) for line in base.lines}
        moved = [f"line {name} from {old:g} to {new:g}" for name, (old, new) in counts.items() if old != new]
        yield f"Trips in these hours: {'; '.join(moved[:_MOST_NAMED]) or 'as many as today'}."
    if option.controller is not None:
        yield f"Buses are controlled by {outcome.days.kinds[option.name] or option.controller}."
    if option.cost:
        yield f"It costs {option.cost:,.0f} besides paid hours."


def _described(outcome: Outcome, folder: str | None) -> dict[str, Any]:
    links = appraisal_charts.streets(outcome.base, outcome.option)
    image = None
    if links.height and (links["priority"] | links["closed"]).any():
        image = chart(appraisal_charts.street_map, links, outcome.base, inches_high=appraisal_charts.map_inches(links))
    return {"changes": list(_changes(outcome, outcome.base)) or ["Nothing changes."], "map": image, "folder": folder}


def appraisal_page(result: Appraisal) -> str:
    today, verdict, ranked = result.outcomes[TODAY], result.verdict(), result.judge().ranked()
    summary, folders, prices = result.summary(), result.folders(), result.choices.costs
    return render(
        "appraisal.html",
        scenario=today.days.scenario,
        result=today.days,
        days=today.days.days,
        control=today.days.kinds[TODAY] or "your own controller",
        need=today.need,
        verdict=verdict,
        ranked=ranked,
        prices=prices,
        is_priced=result.judge().is_priced,
        summary=summary,
        components=[part for part in _PARTS if any((each[f"{part}_s"].mean or 0) >= 0.05 for each in summary.values())],
        plot=chart(appraisal_charts.gain_against_cost, ranked, verdict.choice, prices, inches_high=3.2),
        options={each.name: _described(result.outcomes[each.name], folders.get(each.name)) for each in ranked},
        assumed=result.assumptions(),
    )
