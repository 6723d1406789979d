"""The folder format: `scenario.toml` and a few CSV files."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import polars as pl
import tomli_w

from transitjax.errors import InputError
from transitjax.files.output import new_folder, unguarded, write_csv
from transitjax.files.settings import read_settings, take_format
from transitjax.files.tables import ROW, read_table
from transitjax.files.times import format_time
from transitjax.scenario.checks import LINK, MAX_FLOWS
from transitjax.scenario.description import Scenario
from transitjax.scenario.record import Place, RecordError

FORMAT = 1
EXAMPLES = Path(__file__).parent / "examples"

_PERIOD = ("start end", "line first_stop last_stop demand_factor running_factor")
# Table: its required and its optional columns.
_COLUMNS = {
    "lines": ("line headway_s capacity", "offset_s dispatch_sd_s overtaking name route_id direction_id"),
    "stops": ("line sequence stop distance_m run_mean_s run_sd_s", "name lat lon control stop_sequence"),
    "demand": ("line origin destination per_hour", "to_line to_origin to_destination walk_s"),
    "trips": ("line departure", "trip"),
    "factors": _PERIOD,
    "disruptions": _PERIOD,
}
_OPTIONAL_TABLES = ("trips", "factors", "disruptions")
_IDS = {"line", "to_line", "stop", "trip", "route_id", "direction_id"}
_TEXT = _IDS | {"name"}
_TIMES = {"departure", "start", "end"}
_FLAGS = {"overtaking", "control"}

Row = dict[str, Any]


def example_names() -> list[str]:
    return sorted(path.parent.name for path in EXAMPLES.glob("*/scenario.toml"))


def load_scenario(source: str | Path) -> Scenario:
    """Read and validate a scenario folder, or a bundled example given by name."""
    folder = _find(source)
    path = _file(folder, "scenario.toml")
    settings = read_settings(path)
    take_format(settings, path, FORMAT)
    for key in settings.keys() & _COLUMNS.keys():
        raise InputError(f"{path}, key {key}: belongs in {key}.csv; move it there")
    # As text, so that `start = 7` is questioned rather than read as seven seconds past midnight.
    settings |= {key: str(settings[key]) for key in ("start", "end") if key in settings}
    tables = {table: _read_rows(folder, table) for table in _COLUMNS}
    _nest(folder, tables)
    _review_last_links(folder, tables["lines"])
    rows = {table: tables[table] for table in ("lines", "demand", "factors", "disruptions")}
    try:
        return Scenario(**{"name": folder.absolute().name, **settings}, **_without_row_numbers(rows))
    except RecordError as error:
        raise InputError(f"{_locate(folder, rows, error.place)}: {error.fault}") from None


def save_scenario(scenario: Scenario, folder: str | Path, *, overwrite: bool = False) -> None:
    """Write a scenario as a folder that `load_scenario` reads back."""
    with new_folder(Path(folder), overwrite=overwrite) as draft:
        write_scenario_files(scenario, draft)
        # An optional table left from the scenario that this one replaces would become part of it.
        stale = [f"{table}.csv" for table in _OPTIONAL_TABLES if not (draft / f"{table}.csv").exists()]
    for name in stale:
        _file(Path(folder), name).unlink(missing_ok=True)


def write_scenario_files(scenario: Scenario, folder: Path) -> None:
    settings = {key: value for key, value in scenario.model_dump().items() if value is not None}
    tables = {table: settings.pop(table) for table in ("lines", "demand", "factors", "disruptions")}
    tables["stops"] = [
        {"line": line["line"], "sequence": i, **stop}
        for line in tables["lines"]
        for i, stop in enumerate(line["stops"], 1)
    ]
    tables["trips"] = [{"line": line["line"], **trip} for line in tables["lines"] for trip in line["trips"]]
    settings |= {"start": format_time(scenario.start), "end": format_time(scenario.end)}
    (folder / "scenario.toml").write_text(tomli_w.dumps({"format": FORMAT, **settings}), encoding="utf-8")
    for table, rows in tables.items():
        if rows:
            required, optional = (columns.split() for columns in _COLUMNS[table])
            used = required + [column for column in optional if any(row[column] is not None for row in rows)]
            frame = pl.DataFrame([_column(column, (row[column] for row in rows)) for column in used])
            write_csv(frame, folder / f"{table}.csv")


def _column(name: str, values: Iterable[Any]) -> pl.Series:
    if name in _TEXT:
        return pl.Series(name, values, pl.String)
    if name in _TIMES:
        return pl.Series(name, map(format_time, values), pl.String)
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


def _read_rows(folder: Path, name: str) -> list[Row]:
    path = _file(folder, f"{name}.csv")
    required, optional = (columns.split() for columns in _COLUMNS[name])
    if not path.exists():
        if name in _OPTIONAL_TABLES:
            return []
        raise InputError(f"{path} is missing; add it, with the columns {', '.join(required)}")
    table = read_table(path, required, optional, max_rows=MAX_FLOWS)

    def convert(column: str) -> pl.Series:
        if column in _TEXT:
            return unguarded(table.ids(column) if column in _IDS else table.frame[column])
        if column in _FLAGS:
            return table.frame[column].str.replace(r"^([01])[.,]0+$", "${1}")
        if column == ROW:
            return table.frame[column]
        return table.times(column) if column in _TIMES else table.numbers(column)

    frame = pl.DataFrame({column: convert(column) for column in table.frame.columns})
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
        return {key: _without_row_numbers(item) for key, item in value.items() if key != ROW}
    return value


def _locate(folder: Path, rows: Any, place: Place) -> str:
    """File, row and column of a path such as ("lines", 0, "stops", 3, "run_sd_s")."""
    if place[0] not in rows:
        return f"{folder / 'scenario.toml'}, key {'.'.join(map(str, place))}"
    where = f"{folder / str(place[0])}.csv"
    while len(place) >= 2:
        table, index, *rest = place
        rows, place = rows[table][index], tuple(rest)
        where = f"{folder / str(table)}.csv, row {rows[ROW]}" + (f", column {place[0]}" if place else "")
    return where
