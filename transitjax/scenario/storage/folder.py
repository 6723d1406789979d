"""The folder format: `scenario.toml` and a few CSV files."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import polars as pl
import tomli_w

from transitjax.errors import InputError
from transitjax.files.columns import ROW
from transitjax.files.names import key, nearest_name
from transitjax.files.output import new_folder, unguarded, write_csv
from transitjax.files.settings import read_settings, take_format
from transitjax.files.tables import read_header, read_table
from transitjax.files.times import format_time
from transitjax.scenario.schema import provenance
from transitjax.scenario.schema.checks import LINK, MAX_FLOWS, MAX_VISITS
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.incidents import incident_doubts
from transitjax.scenario.schema.record import Place, RecordError
from transitjax.scenario.schema.review import timetable_doubts
from transitjax.scenario.storage import live_timetable
from transitjax.scenario.storage.stop_times import TIME_ROWS, Row, attach_times, time_rows

FORMAT = 3
EXAMPLES = Path(__file__).parents[1] / "examples"

_PERIOD = ("start end", "line first_stop last_stop demand_factor running_factor")
# Table: its required and its optional columns.
_COLUMNS = {
    "lines": ("line headway_s capacity", "offset_s dispatch_sd_s overtaking name route_id direction_id"),
    "stops": ("line sequence stop distance_m run_mean_s run_sd_s", "name lat lon control stop_sequence"),
    "demand": ("line origin destination per_hour", "to_line to_origin to_destination walk_s"),
    "trips": ("line departure", "trip"),
    "factors": _PERIOD,
    "disruptions": _PERIOD,
    "incidents": ("kind start", "end line departure sequence"),
    "stop_times": ("line departure sequence scheduled_s", "trip"),
}
# By format, the optional columns and the settings that it adds. Format 2 also adds stop_times.csv.
# Format 3 adds incidents.csv, which is read in any folder.
_ADDED_COLUMNS = {
    2: {
        "lines": "timed_share min_layover_s absent_share whole_service",
        "stops": "scheduled_s timepoint station",
        "trips": "block deadhead_s",
    },
    3: {"stops": "no_pickup no_drop_off", "demand": "extra_walk_s"},
}
_ADDED_LIMITS = ("max_trip_hold_s", "min_hold_s", "early_start_s", "latency_s", "compliance_spread")
_ADDED_SETTINGS = {
    **dict.fromkeys(("passengers", "on_time", *(f"control.{limit}" for limit in _ADDED_LIMITS)), 2),
    "weights.walking": 3,
}
_OPTIONAL_TABLES = ("trips", "factors", "disruptions", "incidents", "stop_times")
_IDS = {"line", "to_line", "stop", "trip", "route_id", "direction_id", "block", "station"}
_TEXT = _IDS | {"name", "kind"}
_TIMES = {"departure", "start", "end"}
_FLAGS = {"overtaking", "control", "timepoint", "whole_service", "no_pickup", "no_drop_off"}
_ZERO_IF_EMPTY = {"timed_share", "min_layover_s", "absent_share", "deadhead_s", "extra_walk_s"}
_ZERO_IF_EMPTY |= _FLAGS - {"overtaking", "control"}


def example_names() -> list[str]:
    return sorted(path.parent.name for path in EXAMPLES.glob("*/scenario.toml"))


def load_scenario(source: str | Path) -> Scenario:
    """Read and validate a scenario folder, or a bundled example given by name."""
    folder = _find(source)
    path = _file(folder, "scenario.toml")
    settings = read_settings(path)
    version = take_format(settings, path, FORMAT)
    for setting, needed in _added_settings(settings).items():
        if needed > version:
            raise InputError(
                f"{path}, key {setting}: belongs to format {needed}; start the file with format = {needed}"
            )
    for table in settings.keys() & _COLUMNS.keys():
        raise InputError(f"{path}, key {table}: belongs in {table}.csv; move it there")
    # As text, so that `start = 7` is questioned rather than read as seven seconds past midnight.
    settings |= {key: str(settings[key]) for key in ("start", "end") if key in settings}
    settings["live_timetable"] = live_timetable.read_text(_file(folder, live_timetable.FILE))
    tables = {table: _read_rows(folder, table, version) for table in _COLUMNS}
    _warn_of_misnamed_files(folder)
    _nest(folder, tables)
    attach_times(folder / "stop_times.csv", tables["stop_times"], tables["lines"])
    _review_last_links(folder, tables["lines"])
    rows = {table: tables[table] for table in ("lines", "demand", "factors", "disruptions", "incidents")}
    settings.setdefault("provenance", provenance.read_provenance(_file(folder, provenance.FILE)))
    try:
        scenario = Scenario(**{"name": folder.absolute().name, **settings}, **_without_row_numbers(rows))
    except RecordError as error:
        raise InputError(f"{_locate(folder, rows, error.place)}: {error.fault}") from None
    for place, doubt in (*timetable_doubts(scenario), *incident_doubts(scenario)):
        warnings.warn(f"{_locate(folder, rows, place)}: {doubt}", stacklevel=1)
    return scenario


def check_source(scenario: Scenario | str | Path) -> None:
    """Raises if there is no such scenario. Nothing is read."""
    if not isinstance(scenario, Scenario):
        _find(scenario)


def as_scenario(scenario: Scenario | str | Path) -> Scenario:
    return scenario if isinstance(scenario, Scenario) else load_scenario(scenario)


def _added_settings(settings: dict[str, Any]) -> dict[str, int]:
    """Those that format 1 lacks, each with the format that brought it."""
    inner = {f"{name}.{each}" for name, table in settings.items() if isinstance(table, dict) for each in table}
    return {setting: version for setting, version in _ADDED_SETTINGS.items() if setting in {*settings, *inner}}


def _added_columns(table: str) -> dict[str, int]:
    """Likewise."""
    return {column: version for version, added in _ADDED_COLUMNS.items() for column in added.get(table, "").split()}


def save_scenario(scenario: Scenario, folder: str | Path, *, overwrite: bool = False) -> None:
    """Write a scenario as a folder that `load_scenario` reads back, in the lowest format that holds it."""
    with scenario_folder(scenario, Path(folder), overwrite):
        pass


@contextmanager
def scenario_folder(scenario: Scenario, folder: Path, overwrite: bool, lowest_format: int = 1) -> Iterator[Path]:
    """Yield a scratch folder that holds the scenario. With any files added to it, it then takes the folder's place."""
    with new_folder(folder, overwrite=overwrite) as draft:
        write_scenario_files(scenario, draft, lowest_format)
        yield draft
        # An optional table left from the scenario that this one replaces would become part of it.
        stale = [name for name in optional_files(folder) if not (draft / name).exists()]
    for name in stale:
        _file(folder, name).unlink(missing_ok=True)


def optional_files(folder: Path) -> list[str]:
    """Those that belong to the scenario now in a folder. In format 1, a stop_times.csv is the user's own."""
    try:
        has_trip_times = read_settings(_file(folder, "scenario.toml")).get("format") != 1
    except InputError:
        has_trip_times = False
    tables = [f"{table}.csv" for table in _OPTIONAL_TABLES if has_trip_times or table != "stop_times"]
    return [*tables, live_timetable.FILE, provenance.FILE]


def write_scenario_files(scenario: Scenario, folder: Path, lowest_format: int = 1) -> None:
    provenance.write_provenance(scenario.provenance, folder)
    settings = {key: value for key, value in scenario.model_dump(exclude={"provenance"}).items() if value is not None}
    tables = {table: settings.pop(table) for table in ("lines", "demand", "factors", "disruptions")}
    tables["incidents"] = settings.pop("incidents", ())
    tables["stops"] = [
        {"line": line["line"], "sequence": i, **stop}
        for line in tables["lines"]
        for i, stop in enumerate(line["stops"], 1)
    ]
    tables["trips"] = [{"line": line["line"], **trip} for line in tables["lines"] for trip in line["trips"]]
    tables["stop_times"] = time_rows(tables["lines"])
    needed = [lowest_format, 2 * bool(tables["stop_times"]), 3 * bool(tables["incidents"])]
    needed += _added_settings(settings).values()
    for table, rows in tables.items():
        needed += [version for column, version in _added_columns(table).items() if any(column in row for row in rows)]
    version = max(needed)
    settings |= {"start": format_time(scenario.start), "end": format_time(scenario.end)}
    (folder / "scenario.toml").write_text(tomli_w.dumps({"format": version, **settings}), encoding="utf-8")
    if scenario.live_timetable is not None:
        (folder / live_timetable.FILE).write_text(scenario.live_timetable, encoding="utf-8")
    for table, rows in tables.items():
        if rows:
            required, optional = _columns_of(table)
            used = required + [column for column in optional if any(row.get(column) is not None for row in rows)]
            columns = [_column(name, (row.get(name, _empty(name)) for row in rows)) for name in used]
            write_csv(pl.DataFrame(columns), folder / f"{table}.csv")


def _columns_of(table: str) -> tuple[list[str], list[str]]:
    required, optional = (columns.split() for columns in _COLUMNS[table])
    return required, [*optional, *_added_columns(table)]


def _empty(column: str) -> int | None:
    return 0 if column in _ZERO_IF_EMPTY else None


def _column(name: str, values: Iterable[Any]) -> pl.Series:
    if name in _TEXT:
        return pl.Series(name, values, pl.String)
    if name in _TIMES:
        return pl.Series(name, [None if value is None else format_time(value) for value in values], pl.String)
    numbers = pl.Series(name, [None if value is None else float(value) for value in values], pl.Float64)
    return numbers.cast(pl.Int64) if (numbers == numbers.round()).all() else numbers


def _file(folder: Path, name: str) -> Path:
    """Whatever its case, as on the machine where the folder may have been made."""
    if (folder / name).exists():
        return folder / name
    return min((path for path in folder.glob("*") if path.name.lower() == name), default=folder / name)


def _find(source: str | Path) -> Path:
    path = Path(source)
    try:
        if path.name.lower() == "scenario.toml" and path.is_file():
            return path.parent
        if _file(path, "scenario.toml").is_file():
            return path
    except OSError as error:
        raise InputError(f"{source} cannot be read ({error.strerror}); check the path") from None
    if str(source) in example_names():
        return EXAMPLES / path
    fault = "has no scenario.toml" if path.is_dir() else "is not a folder"
    raise InputError(f"{source} {fault}; give a scenario folder or an example ({', '.join(example_names())})")


def _other_files(folder: Path) -> list[Path]:
    own = {"scenario.toml", live_timetable.FILE, provenance.FILE, *(f"{table}.csv" for table in _COLUMNS)}
    return [path for path in sorted(folder.glob("*")) if path.name.lower() not in own and path.name[0] not in ".~"]


def _warn_of_misnamed_files(folder: Path) -> None:
    """An optional table under a slightly different name would otherwise be passed over, unseen."""
    lacking = [table for table in _OPTIONAL_TABLES if not _file(folder, f"{table}.csv").exists()]
    for path in _other_files(folder):
        if table := nearest_name(path.name.partition(".")[0], lacking, by_words=True):
            warnings.warn(f"{path} is not read; to use it, save it as CSV under the name {table}.csv", stacklevel=1)


def unused_inputs(source: str | Path) -> list[str]:
    """The files in a scenario's folder, and the columns in its tables, that are no part of the scenario."""
    folder = _find(source)
    unused = [path.name for path in _other_files(folder)]
    for table in _COLUMNS:
        if (path := _file(folder, f"{table}.csv")).exists():
            known = [column for columns in _columns_of(table) for column in columns]
            # Loading has warned of whatever is odd about the file, and has refused it if it had to be read.
            with warnings.catch_warnings(action="ignore"), suppress(InputError):
                others = [name for name in read_header(path, known) if key(name) not in ("", *map(key, known))]
                unused += [f"column {name!r} of {path.name}" for name in others]
    return unused


def _ignore(what: str, *, version: int, needed: int) -> None:
    remedy = f"to use it, set format = {needed} in scenario.toml"
    warnings.warn(f"{what} is ignored in format {version}; {remedy}", stacklevel=1)


def _read_rows(folder: Path, name: str, version: int) -> list[Row]:
    path = _file(folder, f"{name}.csv")
    required, optional = _columns_of(name)
    if not path.exists():
        if name in _OPTIONAL_TABLES:
            return []
        raise InputError(f"{path} is missing; add it, with the columns {', '.join(required)}")
    if version < 2 and name == "stop_times":
        _ignore(str(path), version=version, needed=2)
        return []
    max_rows = MAX_VISITS if name == "stop_times" else MAX_FLOWS
    table = read_table(path, required, optional, max_rows=max_rows, near_by_words=True)
    if name == "trips" and table.frame.is_empty():
        warnings.warn(
            f"{path} lists no trips, so every line runs at its headway_s; fill it in or delete it", stacklevel=1
        )
    added = _added_columns(name)
    ignored = [column for column, needed in added.items() if needed > version and column in table.frame.columns]
    for column in ignored:
        _ignore(f"{path}: column {column}", version=version, needed=added[column])

    def convert(column: str) -> pl.Series:
        if column in _TEXT:
            return unguarded(table.ids(column) if column in _IDS else table.frame[column])
        if column in _FLAGS:
            return table.frame[column].str.replace(r"^([01])[.,]0+$", "${1}")
        if column == ROW:
            return table.frame[column]
        return table.times(column) if column in _TIMES else table.numbers(column)

    frame = pl.DataFrame({column: convert(column) for column in table.frame.columns if column not in ignored})
    return [{key: value for key, value in row.items() if value is not None} for row in frame.iter_rows(named=True)]


def _nest(folder: Path, tables: dict[str, list[Row]]) -> None:
    """Move stops and trips under their lines, stops in sequence."""
    lines: dict[str | None, Row] = {}
    for line in tables["lines"]:
        lines.setdefault(line.get("line"), line)
    for table in ("stops", "trips"):
        for row in sorted(tables[table], key=lambda row: row.get("sequence", 0)):
            where = f"{folder / table}.csv, row {row[ROW]}"
            name = row.pop("line", "")
            if name not in lines:
                raise InputError(f"{where}, column line: {name!r} is not in lines.csv; add it there or correct it")
            siblings = lines[name].setdefault(table, [])
            siblings.append(row)
            if table == "stops" and row.pop("sequence", None) != len(siblings):
                raise InputError(
                    f"{where}, column sequence: stop {len(siblings)} of line {name!r} should come here; "
                    "number each line's stops 1, 2, 3 and so on, with no gap or repeat"
                )


def _review_last_links(folder: Path, lines: list[Row]) -> None:
    """Zeros there mean no link. Anything else suggests that the line has lost its last stop."""
    for line in lines:
        for last in line.get("stops", [])[-1:]:
            if not any(last.get(column) for column in LINK):
                last.update(dict.fromkeys(LINK))
            else:
                warnings.warn(
                    f"{folder / 'stops.csv'}, row {last[ROW]}: line {line.get('line')!r} ends here, so this link is "
                    "ignored; add the stop that it leads to (for a loop, the first stop again) or empty it",
                    stacklevel=1,
                )


def _without_row_numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_row_numbers(item) for item in value]
    if isinstance(value, dict):
        return {key: _without_row_numbers(item) for key, item in value.items() if key not in (ROW, TIME_ROWS)}
    return value


def _locate(folder: Path, rows: Any, place: Place) -> str:
    """File, row and column of a path such as ("lines", 0, "stops", 3, "run_sd_s")."""
    if place[0] not in rows:
        return f"{folder / 'scenario.toml'}, key {'.'.join(map(str, place))}"
    where = f"{folder / str(place[0])}.csv"
    while len(place) >= 2:
        table, index, *rest = place
        if table == "scheduled_s":
            return f"{folder / 'stop_times.csv'}, row {rows[TIME_ROWS][index]}, column scheduled_s"
        rows, place = rows[table][index], tuple(rest)
        where = f"{folder / str(table)}.csv, row {rows[ROW]}" + (f", column {place[0]}" if place else "")
    return where
