"""The responses that make sense, with their orders in a dispatcher's words. Simulation then chooses among them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from transitjax.scenario.schema.parts import Incident
from transitjax.study.respond.edits import Express, Extra, Response, Shift, Turn
from transitjax.study.respond.outlook import Gap, Outlook
from transitjax.study.respond.stage import Trip
from transitjax.study.respond.streets import TURN_S, Call

STANDBY_S = 120.0
"""From the order until a standby moves."""
LONGEST_HOLD_S, _LONGEST_SHIFT_S = 240, 600
# The shares of a gap by which the buses ahead of it and behind it move towards it, nearest first.
SPREADS = (((1 / 6,), (1 / 6,)), ((1 / 5, 1 / 10), (1 / 5, 1 / 10)), ((1 / 4, 1 / 8), ()), ((), (1 / 4, 1 / 8)))
_GAPS_COVERED, _TURNS_TRIED = 4, 2
# Seconds. A standby that would come to a gap later than this does not try.
_TOO_LATE_S = 900


def candidates(outlook: Outlook, incident: Incident, standbys: Mapping[int, Call]) -> list[Response]:
    """`standbys` are those that are still free, by their numbers."""
    gaps = outlook.gaps(incident)
    found: list[Response | None] = []
    for number, stand in standbys.items():
        found += _standby(outlook, gaps, number, stand)
    for some in (gaps[:1], gaps):
        found += [spread(outlook, some, *shares) for shares in SPREADS]
    for gap in gaps[:1]:
        found += _expresses(outlook, gap)
    for gap in gaps[:2]:
        found += _turns_into(outlook, gap)
    if incident.kind == "blockage":
        found += _turns_before(outlook, incident)
        found += [_parted(outlook, incident, share) for share in (0.25, 0.5)]
    return list({each._edits: each for each in found if each is not None}.values())


def spread(outlook: Outlook, gaps: Sequence[Gap], ahead: Sequence[float], behind: Sequence[float]) -> Response | None:
    shifts: dict[Trip, Shift] = {}
    for gap in gaps:
        middle = (gap.first_stop + outlook.stage.lengths[gap.trip.line] - 2) // 2
        if (around := outlook.around(gap, middle)) is not None:
            # Those behind a blockage are not free to come sooner.
            for buses, shares, sign in ((around.ahead, ahead, 1), (around.behind, behind if gap.is_lost else (), -1)):
                for (_, trip, _), share in zip(buses, shares, strict=False):
                    if trip not in shifts and (shift := _shift(outlook, trip, sign * share * around.width)):
                        shifts[trip] = shift
    words = tuple(_shift_in_words(outlook, shift) for shift in shifts.values())
    about = frozenset(gap.trip for gap in gaps)
    return Response("spread the neighbours", words, _edits=tuple(shifts.values()), _mends=about) if shifts else None


def _parted(outlook: Outlook, incident: Incident, share: float) -> Response | None:
    """The buses that a blockage has gathered go on a share of a headway apart."""
    held, shifts = outlook.held_up(incident), list[Shift]()
    for place, trip in enumerate(held[1:], 1):
        by = place * share * outlook.lines[trip.line].headway_s
        shifts += filter(None, [_shift(outlook, trip, by, from_stop=incident.sequence or 0)])
    words = tuple(_shift_in_words(outlook, shift) for shift in shifts)
    return Response("spread the neighbours", words, _edits=tuple(shifts)) if shifts else None


def _shift(outlook: Outlook, trip: Trip, seconds: float, *, from_stop: int = 0) -> Shift | None:
    """By whole minutes. A bus on the road is held at its next stop that allows it, unless that is near its end."""
    stops, ahead = outlook.lines[trip.line].stops, [stop for stop in outlook.stops_ahead(trip) if stop >= from_stop]
    if not outlook.is_ordinary(trip) or not ahead:
        return None
    if ahead[0] == 0:
        by = 60 * round(np.clip(seconds, -_LONGEST_SHIFT_S, _LONGEST_SHIFT_S) / 60)
        return Shift(trip, by, held_at=0) if by else None
    by = 60 * round(np.clip(seconds, -LONGEST_HOLD_S, LONGEST_HOLD_S) / 60)
    usable = [i for i in ahead if i < 0.8 * len(stops) and (stops[i].timepoint or (stops[i].control and by > 0))]
    if not by or not usable:
        return None
    # It would wait for its new time at any timepoint on its way there, and so be held twice.
    on_its_way = np.flatnonzero(outlook.times(trip)[: usable[0]] > outlook.now)
    return None if by > 0 and any(stops[i].timepoint for i in on_its_way) else Shift(trip, by, held_at=usable[0])


def _shift_in_words(outlook: Outlook, shift: Shift) -> str:
    trip, minutes = outlook.trip_name(shift.trip), f"{abs(shift.by) / 60:g} min"
    if shift.held_at == 0:
        return f"Start {trip} {'later' if shift.by > 0 else 'earlier'} by {minutes}."
    if shift.by > 0:
        return f"Hold {trip} for {minutes} at {outlook.stop_name(shift.trip.line, shift.held_at)}."
    return f"Let {trip} leave its timepoints up to {minutes} early."


def _expresses(outlook: Outlook, gap: Gap) -> Iterator[Response]:
    """The first bus after a gap fills up and falls back, so it leaves some stops to the bus behind it."""
    trip, first = gap.trip, gap.first_stop
    if gap.is_lost:
        if (around := outlook.around(gap, gap.first_stop)) is None:
            return
        _, trip, first = around.behind[0]
        # It first takes those who were put off.
        first += gap.first_stop > 0
    last = outlook.stage.lengths[trip.line] - 1
    ahead = [stop for stop in outlook.stops_ahead(trip) if stop >= first]
    if not ahead or not outlook.is_ordinary(trip):
        return
    for share, skips in ((0.15, False), (0.15, True), (0.35, True)):
        reopens = min(ahead[0] + max(round(share * last), 2), last)
        name, here, there = outlook.trip_name(trip), *(outlook.stop_name(trip.line, i) for i in (ahead[0], reopens))
        words = f"Run {name} set-down-only from {here}, and take passengers on again at {there}."
        if skips:
            words = (
                f"Run {name} without stopping from {here} to {there}. Those for the stops between change at the first."
            )
        edit = Express(trip, closes_at=ahead[0], reopens_at=reopens, skips=skips)
        yield Response("skip stops" if skips else "set down only", (words,), _edits=(edit,))


def _turned(outlook: Outlook, trip: Trip, stop: int, time: float) -> Response | None:
    """The vehicle joins its next trip's line across the street, at a time. That trip is given up for it."""
    following = outlook.next_of(trip)
    if following is None or (spare := outlook.spare_trip(following.line)) is None:
        return None
    if not all(map(outlook.is_ordinary, (trip, following))):
        return None
    across = outlook.streets.across(trip.line, following.line)[stop]
    edit = Extra(
        trip=spare,
        first_stop=across,
        time=time,
        turn=Turn(trip, last_stop=stop, takes_s=TURN_S),
        instead_of=following,
        goes_on_to=outlook.next_of(following),
        layover=outlook.layover_after(following),
    )
    words = (
        f"Turn {outlook.trip_name(trip)} short at {outlook.stop_name(trip.line, stop)}, where its passengers change to "
        f"the next bus. It goes back from {outlook.stop_name(following.line, across)} at {outlook.clock(time)}, in "
        f"place of {outlook.trip_name(following)}."
    )
    return Response("turn short", (words,), _edits=(edit,))


def _turns_into(outlook: Outlook, gap: Gap) -> list[Response]:
    """Buses that come the other way, and can turn into the gap as it passes. The further back, the better."""
    found: list[tuple[int, Response | None]] = []
    for trip in outlook.stage.trips():
        if (following := outlook.next_of(trip)) is None or not (ahead := outlook.stops_ahead(trip)):
            continue
        for stop, across in outlook.streets.across(trip.line, following.line).items():
            own = [each for line, each in outlook.streets.alongside((following.line, across)) if line == gap.trip.line]
            if stop in ahead and own and own[0] >= gap.first_stop and (around := outlook.around(gap, own[0])):
                ready = outlook.times(trip)[stop] + TURN_S
                if -around.width / 2 < ready - around.middle < around.width / 4:
                    found.append((own[0], _turned(outlook, trip, stop, max(ready, around.middle))))
    return [each for _, each in sorted(found, key=lambda pair: pair[0]) if each is not None][:_TURNS_TRIED]


def _turns_before(outlook: Outlook, incident: Incident) -> Iterator[Response | None]:
    """A bus that would only join the queue turns before it, and is in time for the rest of its next trip."""
    for trip in outlook.held_up(incident)[: 1 + _TURNS_TRIED]:
        if (following := outlook.next_of(trip)) is not None:
            across = outlook.streets.across(trip.line, following.line)
            for stop in [
                each for each in outlook.stops_ahead(trip) if each in across and each < (incident.sequence or 0)
            ][-1:]:
                yield _turned(
                    outlook, trip, stop, max(outlook.due(following)[across[stop]], outlook.times(trip)[stop] + TURN_S)
                )


def _standby(outlook: Outlook, gaps: Sequence[Gap], number: int, stand: Call) -> Iterator[Response | None]:
    for gap in gaps[:_GAPS_COVERED]:
        yield from covers(outlook, gap, number, stand)
    yield _in_service_to_its_work(outlook, gaps, number, stand)


def _reach(outlook: Outlook, stand: Call, call: Call) -> float:
    return outlook.now + STANDBY_S + outlook.streets.empty_run(stand, call, blocked=outlook.blocked)


def covers(outlook: Outlook, gap: Gap, number: int, stand: Call) -> Iterator[Response | None]:
    """The standby runs a gap's trip, from its beginning however late, or from where it can catch the gap up."""
    line, following = gap.trip.line, outlook.next_of(gap.trip)
    is_broken, may_replace = gap.is_lost and not outlook.is_cancelled(gap.trip), not gap.is_lost and not gap.first_stop
    for stop in range(gap.first_stop, round(0.8 * outlook.stage.lengths[line])):
        around, there = outlook.around(gap, stop), _reach(outlook, stand, (line, stop))
        due = outlook.due(gap.trip)[stop]
        wanted, slack = (around.middle, around.width / 4) if around else (due, 0)
        if stop == 0 and outlook.lines[line].timed_share:
            # Passengers come for the published time.
            wanted = due
        is_in_time = there <= wanted + slack
        if is_in_time or (stop == gap.first_stop and there < wanted + _TOO_LATE_S):
            # A late vehicle may give up its block to the standby. A cancelled trip's goes on with its own work.
            for replaces in (True, False) if may_replace else (False,):
                edit = Extra(
                    trip=gap.trip,
                    first_stop=stop,
                    time=max(there, wanted),
                    instead_of=gap.trip if replaces else None,
                    goes_on_to=following if replaces or is_broken else None,
                    layover=outlook.layover_after(gap.trip),
                )
                purpose = f", {'in place of' if replaces else 'to cover for'} {outlook.trip_name(gap.trip)}"
                yield _sent(outlook, edit, number, stand, purpose)
        if is_in_time:
            return


def _in_service_to_its_work(outlook: Outlook, gaps: Sequence[Gap], number: int, stand: Call) -> Response | None:
    """On its way to a lost trip that starts elsewhere, the standby takes passengers."""
    line, last = stand[0], outlook.stage.lengths[stand[0]] - 1
    if stand[1] == last or (around := outlook.around_time(stand, outlook.now + STANDBY_S)) is None:
        return None
    time, usual = (
        max(around.middle, outlook.now + STANDBY_S),
        np.asarray(outlook.stage.setting.network.stops.all.to_end),
    )
    for gap in (each for each in gaps if each.is_lost and np.isnan(outlook.times(each.trip)[0])):
        layover = (
            outlook.streets.empty_run((line, last), (gap.trip.line, 0)) + outlook.lines[gap.trip.line].min_layover_s
        )
        if (
            not outlook.is_cancelled(gap.trip)
            and time + usual[stand] + layover < outlook.due(gap.trip)[0] + _TOO_LATE_S
        ):
            edit = Extra(trip=Trip(line, 0), first_stop=stand[1], time=time, goes_on_to=gap.trip, layover=layover)
            return _sent(outlook, edit, number, stand, "")
    return None


def _sent(outlook: Outlook, edit: Extra, number: int, stand: Call, purpose: str) -> Response | None:
    """The edit's trip gives only its line, and a spare one takes its place."""
    line = edit.trip.line
    if (spare := outlook.spare_trip(line)) is None:
        return None
    end = edit.time + float(outlook.stage.setting.network.stops.all.to_end[line, edit.first_stop])
    words = [
        f"Send the standby at {outlook.stop_name(*stand)} of line {outlook.lines[stand[0]].line} to run line "
        f"{outlook.lines[line].line} from {outlook.stop_name(line, edit.first_stop)} "
        f"at {outlook.clock(edit.time)}{purpose}."
    ]
    if (trip := edit.goes_on_to) is not None:
        words.append(f"It then takes over {outlook.trip_name(trip)}, and the rest of that block.")
    mended = set()
    while trip is not None:
        mended.add(trip)
        end, trip = max(end, outlook.due(trip)[-1]), outlook.next_of(trip)
    return Response(
        kind="send the standby",
        words=tuple(words),
        standby_hours=(end - outlook.now) / 3600,
        _edits=(edit._replace(trip=spare),),
        _mends=frozenset(mended),
        _standby=number,
    )
