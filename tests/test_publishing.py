"""A scheduler's rules, the sheets and the feed, each checked from the files that `retime` writes."""

import csv
import io
import itertools
import json
import re
import zipfile

import numpy as np
import polars as pl
import pytest
from markupsafe import Markup

import transitjax as tj
from transitjax.files.times import parse_time
from transitjax.retiming.feed import PublishedFeed
from transitjax.retiming.feed_files import write_feed
from transitjax.retiming.rules import Rules
from transitjax.retiming.running import cuts_of, periods_of
from transitjax.study.vehicles import Trips, pools

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"steps": 8, "check_replications": 32}


def clock(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def tables():
    """Four buses shuttle every 10 minutes with no layover. One goes on to route X, and a stop has no time."""
    trips, times = ["route_id,service_id,trip_id,direction_id,block_id,depot"], []
    runs = [("R", way, k, f"b{(k + 2 * way) % 4}") for way in (0, 1) for k in range(12)] + [("X", 0, 14, "b2")]
    for route, way, k, block in runs:
        trips.append(f'{route},week,{route}{way}-{k},{way},{block},"North, old"')
        for number, after in enumerate((0, 290, 600, None, 1200)):
            time = "" if after is None else clock(7 * 3600 + 600 * k + after)
            stop = f"{'ew'[way]}{4 - number if way else number}"
            times.append(f'{route}{way}-{k},{time},{time},{stop},{10 * number + 5},{int(number % 2 == 0)},"é"')
    stops = [f"{side}{k},=Stop {k},{50 + 0.01 * k},{8 + 1e-4 * (side == 'w')}" for side in "ew" for k in range(5)]
    return {
        "agency.txt": ["agency_name,agency_url,agency_timezone", "Town,https://example.org,Europe/Berlin"],
        "routes.txt": ["route_id,route_short_name,route_type", "R,R,3", "X,X,3"],
        "calendar.txt": [
            "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date",
            "week,1,1,1,1,1,0,0,20240101,20240112",
        ],
        "stops.txt": ["stop_id,stop_name,stop_lat,stop_lon", *stops],
        "trips.txt": trips,
        "stop_times.txt": ["\ufefftrip_id,arrival_time,departure_time,stop_id,stop_sequence,timepoint,note", *times],
        "notes.md": ["Not a table."],
    }


def zipped(path, files):
    with zipfile.ZipFile(path, "w") as archive:
        for name, lines in files.items():
            archive.writestr(name, "\r\n".join([*lines, ""]))
    return path


def imported(feed, window="07:00-09:00"):
    return tj.import_gtfs(feed, date="2024-01-09", window=window, routes=["R"], transfer_share=0)


def rows_of(feed, name):
    return list(csv.DictReader(io.StringIO(zipfile.ZipFile(feed).read(name).decode("utf-8-sig"))))


@pytest.fixture(scope="module")
def feed(tmp_path_factory):
    return zipped(tmp_path_factory.mktemp("feed") / "feed.zip", tables())


@pytest.fixture(scope="module")
def published(feed, tmp_path_factory):
    folder, rules = tmp_path_factory.mktemp("out"), {"on_time": 90, "layover_s": 240, "more_buses": True}
    with pytest.warns(UserWarning) as heard:
        result = tj.retime(imported(feed), gtfs=feed, whole_minutes=True, keep_gaps=True, **rules, **QUICK)
    result.save(folder)
    tj.write_report(result, folder / "report.html")
    return result, folder, " ".join(str(each.message) for each in heard)


@pytest.mark.slow
def test_the_written_feed_meets_the_rules_and_imports_to_the_same_trips(published, feed):
    result, folder, heard = published
    again, saved = imported(folder / "gtfs.zip"), tj.load_scenario(folder)

    def trips(scenario):
        return {t.trip: (t.departure, t.block, line.given_times(t)[::2]) for line in scenario.lines for t in line.trips}

    assert trips(again) == trips(saved) != trips(imported(feed))
    assert all(set(np.diff([trip.departure for trip in line.trips])) == {600} for line in again.lines)
    times = pl.DataFrame(rows_of(folder / "gtfs.zip", "stop_times.txt")).filter(pl.col("departure_time") != "")
    assert times.filter(pl.col("trip_id").str.starts_with("R"))["departure_time"].str.ends_with(":00").all()
    ends = times.group_by("trip_id").agg(pl.min("departure_time"), pl.max("arrival_time"))
    ends = ends.join(pl.DataFrame(rows_of(folder / "gtfs.zip", "trips.txt")), on="trip_id").sort("departure_time")
    layovers = [
        parse_time(b["departure_time"]) - parse_time(a["arrival_time"])
        for block in ends.partition_by("block_id")
        for a, b in itertools.pairwise(block.to_dicts())
    ]
    # A round trip of 40 minutes and two layovers of four fills five headways.
    assert min(layovers) >= 240 and [each.buses for each in result.needs.values()] == [4, 5]
    assert tj.compare(saved, ["timetable"], seed=5).summary()["timetable"]["on_time_timepoints_pct"].mean >= 90
    assert "10 dates from 2024-01-01 to 2024-01-12" in heard and "blocks 'b2' keep only" in heard


@pytest.mark.slow
def test_all_else_in_the_feed_stays(published, feed):
    old, new = zipfile.ZipFile(feed), zipfile.ZipFile(published[1] / "gtfs.zip")
    assert old.namelist() == new.namelist()
    assert {name for name in old.namelist() if old.read(name) != new.read(name)} == {"trips.txt", "stop_times.txt"}
    for name, edited in (("trips.txt", {"block_id"}), ("stop_times.txt", {"arrival_time", "departure_time"})):
        assert [line for line in old.read(name).split(b"\r\n") if not line.startswith(b"R")] == [
            line for line in new.read(name).split(b"\r\n") if not line.startswith(b"R")
        ]
        for a, b in zip(rows_of(feed, name), rows_of(published[1] / "gtfs.zip", name), strict=True):
            assert {key for key in a if a[key] != b[key]} <= {key for key in edited if a[key]}


@pytest.mark.slow
def test_the_reports_sentences_agree_with_the_sheets(cli, feed, tmp_path):
    """One trip is out of step, so that single trips move."""
    line, back = imported(feed).lines
    trips = [trip.replace(departure=trip.departure + 240 * (k == 5), block=None) for k, trip in enumerate(line.trips)]
    back = back.replace(trips=[trip.replace(block=None) for trip in back.trips])
    tj.save_scenario(today := imported(feed).replace(lines=[line.replace(trips=trips), back]), tmp_path / "today")
    rules = ("--whole-minutes", "--layover-pct", 20, "--more-buses", "--lock-ends")
    quick = ("--steps", 8, "--check-replications", 32)
    code, text, _ = cli("retime", tmp_path / "today", "--out", tmp_path / "out", "--json", *rules, *quick)
    page = Markup((tmp_path / "out" / "report.html").read_text(encoding="utf-8")).striptags()
    sheet = list(csv.reader((tmp_path / "out" / "timetable.csv").read_text(encoding="utf-8-sig").splitlines()))
    changes, blocks = (pl.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("changes", "blocks"))
    assert code == 0 and sheet[0][3:] == ["'=Stop 0", "'=Stop 2", "'=Stop 4"]
    counts = []
    for each in today.lines:
        sentence = json.loads(text)["lines"][each.line]
        rows = {row[1]: [parse_time(time) for time in row[3:]] for row in sheet if row[0] == each.line}
        moves = {trip.trip: rows[trip.trip][0] - trip.departure for trip in each.trips}
        starts = changes.filter(line=each.line, stop_sequence=5)
        assert dict(starts.select("trip_id", "change_s").rows()) == {name: s for name, s in moves.items() if s}
        assert sentence in page and not moves[each.trips[0].trip] and not moves[each.trips[-1].trip]
        assert sentence.startswith(f"{starts.height} of 12 trips" if starts.height else "No trip starts")
        for old, new in re.findall(r"(\d\d:\d\d) to (\d\d:\d\d)", sentence):
            assert starts.filter(old_time=f"{old}:00", new_time=f"{new}:00").height == 1
        minutes = sorted({(times[-1] - times[0]) / 60 for times in rows.values()})
        assert f"takes {' to '.join(dict.fromkeys(f'{each:g}' for each in (minutes[0], minutes[-1])))} min" in sentence
        counts.append(starts.height)
    assert any(counts) and f"takes {blocks['block'].n_unique()} buses" in page
    for (terminal,), own in blocks.drop_nulls("layover_after_min").group_by("to_stop"):
        layovers, took = own["layover_after_min"], (own["arrives"], own["leaves"])
        assert all(
            60 * rest >= 0.2 * (parse_time(a) - parse_time(b)) for rest, a, b in zip(layovers, *took, strict=True)
        )
        cells = f"{terminal[1:]} - → {own.height} - → {layovers.min():.1f} - → {layovers.mean():.1f}"
        assert cells.replace(" ", "") in page.replace(" ", "")


@pytest.mark.slow
def test_rules_that_cannot_be_met_are_named_with_what_would_meet_them(cli, feed, tmp_path):
    tj.save_scenario(imported(feed), tmp_path / "today")
    code, _, error = cli("retime", tmp_path / "today", "--out", tmp_path / "out", "--layover-s", 240, "--keep-gaps")
    error = " ".join(error.split())
    assert code == 2 and "layovers of at least 240 s" in error and not (tmp_path / "out").exists()
    assert "--more-buses, with 5 at the peak where today has 4" in error


@pytest.mark.slow
def test_an_offset_that_gains_nothing_does_not_move(feed):
    scenario = imported(feed)
    lines = [line.replace(trips=[trip.replace(block=None) for trip in line.trips]) for line in scenario.lines]
    tried = tj.retime(scenario.replace(lines=lines, start="06:30", end="09:30"), keep_gaps=True, **QUICK).after.scenario
    assert [[t.departure for t in line.trips] for line in tried.lines] == [
        [t.departure for t in x.trips] for x in lines
    ]


def test_a_bus_that_goes_on_to_another_route_is_tied_to_it(feed):
    scenario = imported(feed)
    ties, ids = PublishedFeed(feed, scenario, Rules()).ties(), [t.trip for line in scenario.lines for t in line.trips]
    assert {ids[t]: ties.leaves[t] for t in np.flatnonzero(np.isfinite(ties.leaves))} == {"R0-10": 7 * 3600 + 14 * 600}
    assert np.isnan(ties.comes).all()


def test_a_feed_without_blocks_gains_the_column_and_a_wait_is_kept(tmp_path):
    files = tables()
    files["trips.txt"] = [re.sub(",b[0-9]|,block_id", "", line) for line in files["trips.txt"]]
    files["stop_times.txt"][3] = files["stop_times.txt"][3].replace("07:10:00", "07:09:00", 1)
    scenario = imported(feed := zipped(tmp_path / "feed.zip", files))
    first, *others = scenario.lines[0].trips
    line = scenario.lines[0].replace(trips=[first.replace(departure=first.departure + 120, block="new, 1"), *others])
    edits = PublishedFeed(feed, scenario, Rules()).edits(
        scenario.replace(lines=[line, scenario.lines[1]]), np.arange(24) == 0
    )
    write_feed(edits, tmp_path / "new.zip")
    assert [row["block_id"] for row in rows_of(tmp_path / "new.zip", "trips.txt")] == ["new, 1", *[""] * 24]
    times = [(row["arrival_time"], row["departure_time"]) for row in rows_of(tmp_path / "new.zip", "stop_times.txt")]
    assert times[2:6] == [("07:11:00", "07:12:00"), ("", ""), ("07:22:00", "07:22:00"), ("07:10:00", "07:10:00")]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "frequencies.txt",
            lambda _: ["trip_id,start_time,end_time,headway_secs", "R0-0,7:00:00,8:00:00,600"],
            "frequ",
        ),
        ("trips.txt", lambda lines: lines[:1] + lines[2:], "trip 'R0-0' of line .* is not there"),
        ("stop_times.txt", lambda lines: [line.replace("07:00:00", "06:50:00") for line in lines], "leaves at 06:50"),
        ("stop_times.txt", lambda lines: [line.replace(",", ";") for line in lines], "plain GTFS"),
    ],
)
def test_a_feed_that_cannot_take_the_times_is_refused_before_the_search(feed, tmp_path, name, change, message):
    other = zipped(tmp_path / "other.zip", tables() | {name: change(tables().get(name))})
    with pytest.raises(tj.InputError, match=message):
        tj.retime(imported(feed), gtfs=other, progress=lambda *_: pytest.fail("the search began"))


def test_periods_follow_the_data():
    pace, weight = (
        np.array([0, 0, 3000, 3010, 2990, 3600, 3590, 0, 3620, 3000]),
        np.array([0, 0, 3, 3, 3, 3, 3, 0, 3, 3]),
    )
    assert periods_of(pace, weight, price=3 * 60**2).tolist() == [0, 0, 0, 0, 0, 1, 1, 1, 1, 2]
    assert not periods_of(pace, weight, price=1e9).any()


def test_patterns_that_share_a_street_cut_it_at_the_same_stops(feed):
    line = imported(feed).lines[0]
    short = line.replace(line="short", trips=[], stops=[stop.replace(timepoint=False) for stop in line.stops[1:]])
    assert {i: cuts.tolist() for i, cuts in cuts_of({0: line, 1: short}).items()} == {0: [0, 1, 2, 4], 1: [0, 1, 3]}


def test_a_bus_that_is_not_needed_between_the_peaks_goes_in(feed):
    """Trips of 20 minutes leave every 10 in the peaks, and every 30 for the four hours between."""
    scenario = imported(feed).replace(end="15:00")
    starts = np.tile([*range(0, 3600, 600), *range(3600, 18000, 1800), *range(18000, 21600, 600)], 2).astype(float)
    trips = Trips(np.repeat([0, 1], 20), np.tile(range(20), 2), starts, starts + 1200)
    pool = pools(scenario)[0].eased(1000)
    following = pool.matched(trips)
    assert np.sum(following < 0) == 4 and np.sum((starts[following] - trips.end > 3600) & (following >= 0)) == 2


def test_a_block_that_joins_far_terminals_hides_an_empty_run(feed):
    line = imported(feed).lines[0]
    line = line.replace(trips=[trip.replace(block="one" if k in (0, 6) else None) for k, trip in enumerate(line.trips)])
    scenario = imported(feed).replace(lines=[line], demand=[f for f in imported(feed).demand if f.line == line.line])
    assert pools(scenario)[0].empty_s[0, 0] == pytest.approx(3600 * 1.3 * 4.448 / 25, abs=2)
