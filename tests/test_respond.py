"""Responses to incidents: what they do to a day, and how one is chosen."""

import html
import json

import numpy as np
import polars as pl
import pytest

import transitjax as tj
from tests import reference, reference_incidents
from tests.networks import START, every_pair, transfer
from tests.reference_incidents import Added, Orders
from tests.tangles import tangle
from tests.test_agreement import COMPONENTS, disagreements
from transitjax.files.times import parse_time
from transitjax.study.respond.candidates import candidates
from transitjax.study.respond.edits import NOTHING, Express, Extra, Response, Shift, Turn, edited
from transitjax.study.respond.knowledge import Knowledge, futures
from transitjax.study.respond.room import _Trial
from transitjax.study.respond.run import play
from transitjax.study.respond.stage import LANES, Trip, lucks, presence, visit_rows
from transitjax.study.respond.tables import visits_table

STOPS, HEADWAY, VEHICLES = 9, 300, 9
BREAKDOWN = tj.Incident(kind="breakdown", start="07:27", line="out", departure="07:20")
BLOCKAGE = tj.Incident(kind="blockage", start="07:50", end="08:10", line="back", sequence=5)


def route(*incidents):
    """Nine buses run out and back. A third line shares the middle of the way out, and has no blocks."""

    def line(name, places, first, blocks=True):
        stops = [
            tj.Stop(
                stop=place, distance_m=600, run_mean_s=110, run_sd_s=25, scheduled_s=15 + 135 * i, timepoint=i % 2 == 0
            )
            for i, place in enumerate(places[:-1])
        ]
        trips = [
            tj.Trip(departure=START + first + HEADWAY * k, block=f"V{k % VEHICLES}" if blocks else None)
            for k in range(-18, 40)
        ]
        last = tj.Stop(stop=places[-1], scheduled_s=135 * (len(places) - 1))
        fields = {"headway_s": HEADWAY, "capacity": 70, "dispatch_sd_s": 20, "min_layover_s": 60}
        return tj.Line(line=name, stops=[*stops, last], trips=trips, **fields)

    out, back = ([f"{side}{i}" for i in range(STOPS)] for side in "ob")
    return tj.Scenario(
        name="Out <b>and</b> back",
        start=START,
        end=START + 5400,
        lines=[line("out", out, 0), line("back", back, 1350), line("side", ["s", *out[3:7]], 400, blocks=False)],
        demand=[
            *every_pair("out", 7, STOPS),
            *every_pair("back", 7, STOPS),
            *every_pair("side", 3),
            transfer("out", "back", 30, 30, destination=8, to_origin=2, to_destination=6),
        ],
        passengers=tj.Passengers(choice="first-bus"),
        control=tj.ControlLimits(latency_s=20),
        incidents=incidents,
    )


@pytest.fixture(scope="module")
def room():
    return tj.ControlRoom(route(BREAKDOWN, BLOCKAGE), standby=["out:1"])


def trip_of(room, line, departure):
    number = [each.line for each in room._stage.scenario.lines].index(line)
    return Trip(number, int(np.abs(room._stage.planned[number] - (parse_time(departure) - START)).argmin()))


def orders_both_ways(room, case):
    """The same response, as our edits and as the reference's orders. Both are given at 07:27:20."""

    def ours(line, departure):
        return trip_of(room, line, departure)

    def theirs(line, departure):
        return line, parse_time(departure)

    out, back = (Trip(line, room._stage.trip_counts[line]) for line in (0, 1))
    match case:
        case "nothing":
            return (), Orders()
        case "spread":
            edits = (Shift(ours("out", "07:15"), 240, 6), Shift(ours("back", "07:37:30"), 420, 0))
            edits += (Shift(ours("out", "07:40"), -180, 0),)
            later = {theirs("back", "07:37:30"): 420, theirs("out", "07:40"): -180}
            return edits, Orders(held={theirs("out", "07:15"): (6, 240)}, later=later)
        case "set down only" | "skip stops":
            starts, order = ("07:30", "07:35", "07:40", "07:45"), (2, 7, case == "skip stops")
            edits = tuple(Express(ours("out", each), *order) for each in starts)
            return edits, Orders(closed={theirs("out", each): order for each in starts})
        case "standby":
            edit = Extra(out, 5, parse_time("07:40") - START, goes_on_to=ours("back", "07:42:30"), layover=60)
            return (edit,), Orders(added=[Added("out", 5, parse_time("07:40"), goes_on_to=theirs("back", "07:42:30"))])
    names = {"instead_of": ("back", "07:52:30"), "goes_on_to": ("out", "08:15")}
    turn = Turn(ours("out", "07:30"), last_stop=4, takes_s=180)
    edit = Extra(back, 4, 0.0, turn=turn, layover=60, **{key: ours(*name) for key, name in names.items()})
    added = Added("back", 4, START, (theirs("out", "07:30"), 4, 180), **{k: theirs(*v) for k, v in names.items()})
    return (edit,), Orders(added=[added])


def with_response(room, response, *, first=0):
    def choose(_, incident):
        return response if incident == BREAKDOWN else NOTHING

    return play(room, seed=0, first=first, choose=choose)


def figures_of(room, edits):
    days = [with_response(room, Response("given", (), _edits=edits), first=first) for first in range(0, 128, LANES)]
    sums = [each.state.totals.stops.with_data(each.state.totals.stops.data.sum(axis=(1, 2))).all for each in days]
    found = {name: np.concatenate([getattr(each, name[:-2]) / each.journeys for each in sums]) for name in COMPONENTS}
    return found | {"weighted_s": np.concatenate([each.ending.score for each in days])}


@pytest.mark.slow
@pytest.mark.parametrize("case", ["nothing", "spread", "set down only", "skip stops", "standby", "turn short"])
def test_the_passenger_level_reference_agrees_on_each_kind_of_response(room, case):
    scenario, window = room._stage.scenario, room._stage.window
    wider = scenario.replace(start=START + window.opens, end=START + window.closes)
    edits, orders = orders_both_ways(room, case)
    ours, policy = figures_of(room, edits), reference.Policy(reference.timetable)
    theirs = reference_incidents.replicate(wider, policy, orders, days=40)
    assert disagreements(ours, theirs, [*COMPONENTS, "weighted_s"]) == {}
    if edits:
        # What the response changes is small beside the whole, so that is compared too.
        before, theirs_before = figures_of(room, ()), reference_incidents.replicate(wider, policy, days=40)
        changes = [{name: ours[name] - before[name] for name in ours}]
        changes += [{name: np.subtract(theirs[name], theirs_before[name]) for name in ours}]
        assert disagreements(*changes, list(ours)) == {}
        assert disagreements({name: 0 * each for name, each in ours.items()}, changes[1], list(ours)) != {}


def assert_sound(stage, state):
    """Nobody is lost or carried too far, buses move forwards, and none passes a blockage."""
    rows, scenario = visit_rows(state), stage.scenario
    assert np.allclose(rows.boarded.sum(axis=1), rows.alighted.sum(axis=1), atol=0.05)
    duties = state.detours.duties.all
    for trip in stage.trips():
        own, stops = stage.visits_of(trip), np.arange(stage.lengths[trip.line])
        arrival, departure = rows.arrival[:, own], rows.departure[:, own]
        assert not np.any(departure < arrival - 0.01)
        assert not np.any(arrival[:, 1:] < departure[:, :-1] - 0.01)
        is_last = np.isfinite(arrival) & np.isnan(np.pad(arrival[:, 1:], ((0, 0), (0, 1)), constant_values=np.nan))
        assert np.all(rows.load[:, own][is_last] < 0.01)
        closes, reopens, skips = (each[:, *trip, None] for each in (duties.closes_at, duties.reopens_at, duties.skips))
        assert not rows.boarded[:, own][(closes <= stops) & (stops < reopens)].any()
        assert np.all(rows.alighted[:, own][(closes < stops) & (stops < reopens) & (skips > 0) & ~is_last] < 0.01)
        for each in scenario.incidents:
            if each.sequence and each.line == scenario.lines[trip.line].line:
                left = departure[:, each.sequence - 1][np.isfinite(arrival[:, each.sequence])] + scenario.start
                assert not np.any((left > each.start + 0.01) & (left < each.end - 0.01))


def any_response(room, random, kinds):
    def choose(known, incident):
        outlook = _Trial(room, known, 1).outlook()
        found = candidates(outlook, incident, room._free_stands(known)) or [NOTHING]
        kinds.add((chosen := found[random.integers(len(found))]).kind)
        return chosen

    return choose


@pytest.mark.slow
def test_any_response_that_is_offered_leaves_a_sound_day(room):
    kinds = set()
    for seed in (0, 1):
        assert_sound(
            room._stage,
            play(room, seed=seed, first=0, choose=any_response(room, np.random.default_rng(seed), kinds)).state,
        )
    assert kinds >= {"send the standby", "spread the neighbours", "set down only", "skip stops", "turn short"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 4, 5])
def test_passengers_are_conserved_on_random_networks(seed):
    random, scenario = np.random.default_rng(seed), tangle(seed, latency_s=10 * (seed % 2))
    lines = [scenario.lines[i] for i in random.permutation(len(scenario.lines))]
    trips = [line.trips[random.integers(2, 8)].departure for line in lines]
    incidents = [
        tj.Incident(kind="breakdown", start=trips[0] + 40, line=lines[0].line, departure=trips[0]),
        tj.Incident(
            kind="cancellation", start=trips[1] + random.integers(-200, 60), line=lines[1].line, departure=trips[1]
        ),
        tj.Incident(
            kind="blockage", start=trips[2], end=trips[2] + 200, line=lines[2].line, sequence=random.integers(1, 5)
        ),
    ]
    room, kinds = (
        tj.ControlRoom(scenario.replace(incidents=incidents), "even-headway", standby=[f"{lines[0].line}:1"]),
        set(),
    )
    played, ordinary = room._with_room(
        lambda: [
            play(room, seed=0, first=0, choose=any_response(room, random, kinds)),
            play(room, seed=0, first=0, ordinary=True),
        ]
    )
    assert_sound(room._stage, played.state)
    assert len(kinds) > 2
    # Every counted passenger is met by a bus or charged for at the end, whatever has happened.
    assert played.ending.journeys.mean() == pytest.approx(ordinary.ending.journeys.mean(), rel=0.03)


def test_on_a_day_without_noise_everyone_alights_where_they_would_have(room):
    """Put-off passengers alight twice, so the stops at which that happens are left out."""
    stage, luck = room._stage, lucks(0, 0, of_futures=False)._replace(random=np.zeros(LANES, bool))
    edits = orders_both_ways(room, "skip stops")[0][1:]

    def alighted(setting, edits=()):
        state = stage.go_on(luck, stage.begin(setting, luck, np.asarray(presence(setting, luck))), 1640)[0]
        state = stage.go_on(luck, edited(stage, state, Response("given", (), _edits=edits), 1640))[0]
        visits = visits_table(stage, state, 0).filter(pl.col("line") != "back")
        place = pl.col("sequence") + 2 * (pl.col("line") == "side")
        return visits.group_by(place).agg(pl.col("alighted").sum()).sort("sequence")["alighted"].to_numpy()

    more = alighted(stage.with_only([BREAKDOWN]), edits) - alighted(stage.with_only([]))
    assert np.sum(more > 10) == 2
    assert np.abs(more[more <= 10]).max() < 1


def known_on_day(room, until, *, later_seed=None):
    """What is known of day 0. With another seed, the draws that are still to come at `until` change."""
    stage, luck = room._stage, lucks(0, 0, of_futures=False)
    present = np.asarray(presence(stage.setting, luck))
    state = stage.go_on(luck, stage.begin(stage.setting, luck, present), until)[0]
    state = stage.go_on(luck if later_seed is None else lucks(later_seed, 0, of_futures=False), state)[0]
    return state, Knowledge.of_day(state, 0, until=until, present=present[0], taken=())


def test_the_choice_stays_the_same_when_the_true_days_later_draws_change(room):
    (day, known), (other_day, other_known) = (known_on_day(room, 1620, later_seed=seed) for seed in (None, 9))
    assert not np.allclose(visit_rows(day).arrival[0], visit_rows(other_day).arrival[0], atol=30, equal_nan=True)
    ranking = room._ranking(known, BREAKDOWN)
    assert ranking == room._ranking(other_known, BREAKDOWN)
    assert "standby" in ranking.best.kind
    for state in (day, other_day):
        # The whole day's visits are given, and those after `until` must not be read.
        visits = visits_table(room._stage, state, 0)
        assert room.rank(visits, until="07:27").best == ranking.best


def test_the_choice_knows_neither_a_later_incident_nor_when_a_blockage_will_end(room):
    other = tj.ControlRoom(route(BREAKDOWN, BLOCKAGE.replace(end="08:11")), standby=["out:1"])
    known = known_on_day(room, 3000)[1]
    assert (
        room._ranking(known, BLOCKAGE).responses == other._ranking(known, other._stage.scenario.incidents[1]).responses
    )
    ends = futures(room._stage, known, seed=0, batch=0)[1].detours.blockages.all.end[:, 0]
    assert ends.std() > 200
    sooner = futures(room._stage, known_on_day(room, 1620)[1], seed=0, batch=0)[1]
    assert sooner.detours.blockages.all.start.min() > 1e6


def test_futures_keep_to_what_is_known_and_share_no_draws_with_any_day(room):
    day, known = known_on_day(room, 1620)
    luck, state = futures(room._stage, known, seed=0, batch=0)
    times, seen = visit_rows(room._stage.go_on(luck, state)[0]).arrival, np.isfinite(known.arrivals)
    assert np.allclose(times[:, seen], known.arrivals[seen], atol=0.01)
    assert np.nanmin(times[:, ~seen]) >= known.until
    later = visit_rows(day).arrival[0] > 3600
    assert np.nanmedian(np.abs(times[:, later] - visit_rows(day).arrival[0, later]), axis=1).min() > 1
    keys = [lucks(0, 0, of_futures=kind).key.tolist() for kind in (False, True)]
    assert len({tuple(key) for each in keys for key in each}) == 2 * LANES


def test_days_can_start_from_visits_with_gaps_in_them(room):
    visits = visits_table(room._stage, known_on_day(room, 1620)[0], 0)
    whole, patchy = (
        room.futures(each, until="07:27")
        for each in (visits, visits.filter(pl.col("sequence") != 2).drop("departure_s"))
    )
    assert len(whole) == 128
    assert patchy.mean() == pytest.approx(whole.mean(), rel=0.02)
    best = room.rank(visits, until="07:27").best
    assert room.futures(visits, until="07:27", response=best).mean() < whole.mean() - 5
    with pytest.raises(tj.InputError, match="no incident of the scenario has begun by 07:20"):
        room.rank(visits, until="07:20")
    with pytest.raises(tj.InputError, match="visit 1: line 'out' has no stop 40"):
        room.rank(visits.with_columns(sequence=40), until="07:27")


@pytest.mark.parametrize(
    ("standby", "expected"),
    [("out", "like out:1"), ("in:1", "no such line"), ("out:10", "has no stop 10"), ("out:0", "has no stop 0")],
)
def test_a_standby_at_no_stop_is_refused(standby, expected):
    with pytest.raises(tj.InputError, match=f"standby '{standby}'.*{expected}"):
        tj.respond(route(BREAKDOWN), standby=[standby])


def test_a_scenario_without_incidents_is_refused():
    with pytest.raises(tj.InputError, match="has no incidents"):
        tj.respond(route())


@pytest.mark.slow
def test_the_command_says_what_to_do_and_what_that_wins_back(cli, room, tmp_path):
    tj.save_scenario(room._stage.scenario, tmp_path / "mine")
    options = ("--standby", "out:1", "-n", 4, "--futures", 64, "--json", "--report", tmp_path / "page.html")
    code, out, _ = cli("respond", tmp_path / "mine", *options)
    result, page = json.loads(out), (tmp_path / "page.html").read_text(encoding="utf-8")
    assert code == 0
    share = 100 * result["hours_saved"]["mean"] / result["hours_lost"]["mean"]
    assert 20 < result["recovered_pct"]["mean"] == pytest.approx(share)
    assert result["standby_hours"]["mean"] > 1
    assert result["decisions"][0]["orders"][0].startswith("Send the standby at o0 (stop 1) of line out")
    assert "Send the standby at o0" in html.unescape(page)
    assert "<b>and</b>" not in page
