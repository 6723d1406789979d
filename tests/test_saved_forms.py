"""However a scenario or a feed was saved, it reads as the clean one does; however it was damaged, we say so."""

import codecs
import csv
import gzip
import io
import random
import re
import unicodedata

import pytest

import transitjax as tj
from tests.gtfs_feed import as_text, imported, small_feed, write_feed
from transitjax.ingest.gtfs.listing import list_routes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLOCK = r"^(\d\d):(\d\d)(?::(\d\d))?$"


def cells(pattern, replacement, separator=","):
    return lambda rows: as_text([[re.sub(pattern, replacement, cell) for cell in row] for row in rows], separator)


def seconds(clock):
    return int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3] or 0)


def quoted(rows, separator=","):
    return "".join(separator.join(f'"{cell}"' for cell in row) + "\n" for row in rows)


FORMS = {
    "byte-order mark": lambda rows: codecs.BOM_UTF8 + as_text(rows).encode(),
    "UTF-16 with tabs": lambda rows: as_text(rows, "\t").encode("utf-16"),
    "Windows code page and line ends": lambda rows: as_text(rows).replace("\n", "\r\n").encode("cp1252"),
    "Mac accents and line ends": lambda rows: unicodedata.normalize("NFD", as_text(rows)).replace("\n", "\r")[:-1],
    "gzip": lambda rows: gzip.compress(as_text(rows).encode()),
    "semicolons and decimal commas": cells(r"^(-?\d+)\.(\d+)$", r"\1,\2", ";"),
    "quotes and spaces": lambda rows: quoted(rows, ", "),
    "headers as words": lambda rows: as_text([[f" {cell.replace('_', ' ').title()}" for cell in rows[0]], *rows[1:]]),
    "columns reversed, and one more": lambda rows: as_text([[*row[::-1], "remark", ""] for row in rows]),
    "title and empty rows": lambda rows: "sep=,\nExport, May\n\n" + as_text(rows).replace("\n", "\n \n,,\n"),
    "pasted from a web page": lambda rows: f"```csv\n{as_text(rows)}```\n".replace(" ", "\xa0"),
    "rows reversed": lambda rows: as_text([rows[0], *rows[:0:-1]]),
    "times with AM": cells(r"^0(\d:\d\d)(:00)?$", r"\1 AM"),
    "times in ISO": cells(CLOCK, r"2019-05-14T\g<0>+01:00"),
    "times in seconds": cells(CLOCK, lambda clock: str(seconds(clock))),
    "times as parts of a day": cells(CLOCK, lambda clock: f"{seconds(clock) / 86400:.9f}"),
    "day first": cells(r"^(2019)(\d\d)(\d\d)$", r"\3/\2/\1"),
    "month first": cells(r"^(2019)(\d\d)(\d\d)$", r"\2/\3/\1"),
}
# Cells that tend to break readers.
ODD = ["", "-1", "0", "1e308", "1e-300", "nan", "1,5", "99:00:00", "00000000", "99991231", '"', "\0", "٣", "x" * 300]


def saved(form, rows):
    content = FORMS[form](rows)
    return content if isinstance(content, bytes) else content.encode()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """The small feed's scenario, its tables and its settings."""
    folder = tmp_path_factory.mktemp("clean")
    scenario = imported(write_feed(small_feed(), folder / "feed"))[0]
    scenario = scenario.replace(factors=[tj.Period(start="07:15", end="07:30", demand_factor=1.5)])
    tj.save_scenario(scenario, folder / "scenario")
    tables = {
        path.name: list(csv.reader(io.StringIO(path.read_text("utf-8-sig"))))
        for path in sorted((folder / "scenario").glob("*.csv"))
    }
    return scenario, tables, (folder / "scenario" / "scenario.toml").read_bytes()


@pytest.mark.parametrize("form", FORMS)
def test_a_feed_reads_the_same(clean, tmp_path, form):
    feed = {name: saved(form, rows) for name, rows in small_feed().items()}
    assert imported(write_feed(feed, tmp_path / "feed.zip"))[0] == clean[0].replace(factors=())


@pytest.mark.parametrize("form", [form for form in FORMS if form != "rows reversed"])
def test_a_scenario_reads_the_same(clean, tmp_path, form):
    scenario, tables, settings = clean
    (tmp_path / "scenario.toml").write_bytes(settings.decode().replace("\n", "\r\n").encode("utf-16"))
    for name, rows in tables.items():
        (tmp_path / name).write_bytes(saved(form, rows))
    assert tj.load_scenario(tmp_path) == scenario


def test_ids_that_a_spreadsheet_changed_are_named_as_the_cause(tmp_path):
    feed = small_feed()
    feed["trips"] = cells("^007$", "7")(feed["trips"]).encode()
    with pytest.raises(tj.InputError, match="007 to 7"):
        imported(write_feed(feed, tmp_path))


def damaged_bytes(content, rng):
    at = rng.randrange(len(content))
    middle = rng.choice([b"", rng.randbytes(3), rng.choice(ODD).encode(), content[: rng.randrange(40)]])
    return content[:at] + middle + rng.choice([b"", content[at:], content[at + len(middle) :], content[at + 20 :]])


def damaged(rows, rng):
    rows = [list(row) for row in rows]
    row, column, value = rng.randrange(len(rows)), rng.randrange(len(rows[0])), rng.choice(ODD + rng.choice(rows))
    match rng.randrange(6):
        case 0:
            return damaged_bytes(as_text(rows).encode(), rng)
        case 1:
            rows[row:] = rng.choice([[], rows[row + 1 :], rows[row:] * 2])
        case 2:
            for each in rows[1:]:
                each[column] = value
        case _:
            rows[row][column] = value
    return as_text(rows).encode()


def refusals(attempt, seeds):
    """How many seeds end in a message. Any other exception fails the test, with its seed."""
    count = 0
    for seed in seeds:
        try:
            attempt(random.Random(seed))
        except tj.InputError as error:
            assert "\n" not in str(error)
            count += 1
        except BaseException as error:
            error.add_note(f"seed {seed}")
            raise
    return count


def feed_with_every_table():
    feed = small_feed()
    feed["transfers"] = [["from_stop_id", "to_stop_id", "transfer_type", "min_transfer_time"], ["A4", "F2", "2", "90"]]
    feed["trips"] = [[*row, "s" if i else "shape_id"] for i, row in enumerate(feed["trips"])]
    feed["shapes"] = [["shape_id", "shape_pt_sequence", "shape_pt_lat", "shape_pt_lon"]]
    feed["shapes"] += [["s", str(i), "0", f"9.0{i}"] for i in range(5)]
    header, *calls = feed["stop_times"]
    feed["stop_times"] = [[*header, "shape_dist_traveled", "pickup_type"], *([*row, row[4], "0"] for row in calls)]
    return feed


def test_a_damaged_feed_never_ends_in_a_traceback(tmp_path, seeds=range(40)):
    def attempt(rng):
        feed, path = feed_with_every_table(), tmp_path / "feed.zip"
        name = rng.choice([*feed, "stop_times", "stop_times", "zip"])
        write_feed(feed if name == "zip" else feed | {name: damaged(feed[name], rng)}, path)
        if name == "zip":
            path.write_bytes(damaged_bytes(path.read_bytes(), rng))
        if rng.random() < 0.25:
            list_routes(path, "2019-05-14", "07:00-08:00")
        else:
            imported(path)

    assert 0 < refusals(attempt, seeds) < len(seeds)


def test_a_damaged_scenario_never_ends_in_a_traceback(clean, tmp_path, seeds=range(40)):
    _, tables, settings = clean

    def attempt(rng):
        files = {name: as_text(rows).encode() for name, rows in tables.items()} | {"scenario.toml": settings}
        name = rng.choice(list(files))
        files[name] = damaged(tables[name], rng) if name in tables else damaged_bytes(settings, rng)
        for name, content in files.items():
            (tmp_path / name).write_bytes(content)
        tj.load_scenario(tmp_path)

    assert 0 < refusals(attempt, seeds) < len(seeds)
