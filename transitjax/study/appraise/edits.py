"""An option as a plain edit of a scenario."""

from transitjax.errors import InputError
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.incidents import carried_over
from transitjax.scenario.schema.timetable_checks import listed_blocks
from transitjax.study.appraise.closing import without_stops
from transitjax.study.appraise.frequency import every
from transitjax.study.appraise.names import line_number
from transitjax.study.appraise.options import Option
from transitjax.study.appraise.priority import with_priority
from transitjax.study.appraise.rebuilding import Rebuilder, with_lines, without_blocks


def edited(today: Scenario, option: Option) -> Scenario:
    """The street changes first, then the trips, then their published times, and last the blocks.

    The option's `scenario` and `lane` have been dealt with. One that changes nothing gives back the very same scenario.
    """
    if today.incidents:
        changed = edited(ordinary := today.replace(incidents=()), option)
        return today if changed is ordinary else changed.replace(incidents=carried_over(today, changed))
    unblocked = without_blocks(today)
    changed = _on_the_street(unblocked, option)
    headways = {line_number(today, each.line): each.headway_s for each in option.headway}
    fleets = {line_number(today, each.line): each.add for each in option.buses}
    if len(headways) < len(option.headway) or len(fleets) < len(option.buses):
        raise InputError("a line is given twice under headway or buses; give it once")
    headways = {line: seconds for line, seconds in headways.items() if seconds != today.lines[line].headway_s}
    fleets = {line: add for line, add in fleets.items() if add}
    if changed == unblocked and not headways and not fleets:
        return today

    rebuilder = Rebuilder(today, closed=set(option.close_stops))
    for line in fleets:
        for other in {*headways, *(fleets.keys() - {line})} & {*rebuilder.pool_of(line).lines}:
            first, second = today.lines[line].line, today.lines[other].line
            shared = f"line {first!r}" if other == line else f"lines {first!r} and {second!r}, which share their buses,"
            raise InputError(f"{shared} can take one change of buses, or else changes of headway; drop the others")
    if headways:
        lines = {line: every(changed, changed.lines[line], seconds) for line, seconds in headways.items()}
        changed = rebuilder.in_phase(with_lines(changed, lines), [[line] for line in headways])
    for line, add in fleets.items():
        changed = rebuilder.with_buses(changed, line, add)
    changed = rebuilder.blocked(rebuilder.retimed(changed))
    # The feed's own trips and times no longer hold.
    return changed.replace(assumptions=(*today.assumptions, *_assumed(option, today)), live_timetable=None)


def _on_the_street(scenario: Scenario, option: Option) -> Scenario:
    if option.dwell is not None:
        scenario = scenario.replace(dwell=scenario.dwell.replace(**option.dwell.model_dump(exclude_none=True)))
    if option.priority:
        scenario = scenario.replace(lines=with_priority(scenario, option.priority))
    if option.close_stops:
        saving_s, walking_kmh = option.stop_saving_s, option.walking_kmh
        scenario = without_stops(scenario, option.close_stops, saving_s=saving_s, walking_kmh=walking_kmh)
    return scenario


def _assumed(option: Option, today: Scenario) -> list[str]:
    found = ["published times: each moves by the time that a bus saves on its way there"]
    if option.close_stops:
        found += [
            f"closed stops: a bus saves its door time, and {option.stop_saving_s:g} s of braking and pulling out",
            f"closed stops: their passengers walk along the route to the nearest open stop, at {option.walking_kmh:g} "
            "km/h, and a timepoint moves to the next one",
        ]
    if (option.headway or option.buses) and any(line.trips for line in today.lines):
        found.append(
            "new trips: they are spaced by rule. Another spacing on the same buses could do better or worse by a point "
            "or two, which the intervals leave out"
        )
    if listed_blocks(today):
        found.append(
            "new blocks: each line keeps the least layover that it has today, or with a set number of buses the mean"
        )
    return found
