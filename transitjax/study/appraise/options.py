"""The options that an agency weighs, as its planner writes them down."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import tomli_w
from pydantic import Field

from transitjax.errors import InputError
from transitjax.files.names import nearest_name
from transitjax.files.settings import read_settings, take_format
from transitjax.scenario.schema.parts import Id
from transitjax.scenario.schema.record import Record, RecordError

if TYPE_CHECKING:
    from transitjax.scenario.schema.description import Scenario

FORMAT = 1
TODAY = "today"
MAX_OPTIONS = 40

Money = Annotated[float, Field(ge=0, le=1e12)]
RunningFactor = Annotated[float, Field(ge=0.1, le=10)]
SpreadFactor = Annotated[float, Field(ge=0, le=10)]


class DwellChange(Record):
    """The settings of `Dwell` that change."""

    door_s: float | None = Field(default=None, ge=0, le=600)
    boarding_s: float | None = Field(default=None, ge=0, le=60)
    alighting_s: float | None = Field(default=None, ge=0, le=60)
    doors: Literal["shared", "separate"] | None = None


class Priority(Record):
    """A stretch on which buses run faster and more steadily. Without a `line`, it serves all that run its links."""

    line: Id | None = None
    from_stop: Id
    to_stop: Id
    running_factor: RunningFactor = 0.9
    spread_factor: SpreadFactor = 0.8


class Lane(Record):
    """So many kilometres of bus lane, in one direction each, wherever they save most."""

    km: float = Field(gt=0, le=1000)
    running_factor: float = Field(default=0.8, ge=0.1, le=1)
    spread_factor: float = Field(default=0.8, ge=0, le=1)
    shortest_km: float = Field(default=0.4, ge=0, le=1000)


class Headway(Record):
    line: Id
    headway_s: float = Field(ge=10, le=24 * 3600)


class Buses(Record):
    """More buses, or with a negative number fewer, for a line and all that share its buses."""

    line: Id
    add: int = Field(ge=-1000, le=1000)


class Costs(Record):
    """Prices, in any one currency."""

    paid_hour: Money | None = None
    passenger_hour: Money | None = None


class Option(Record):
    """A change to a scenario. Any of its fields may be combined, and docs/appraise.md describes each."""

    name: Id
    dwell: DwellChange | None = None
    priority: tuple[Priority, ...] = ()
    lane: Lane | None = None
    headway: tuple[Headway, ...] = ()
    buses: tuple[Buses, ...] = ()
    close_stops: tuple[Id, ...] = ()
    stop_saving_s: float = Field(default=11, ge=0, le=120)
    """The braking and pulling out that a bus is spared at each closed stop."""
    walking_kmh: float = Field(default=4.8, ge=1, le=10)
    controller: str | None = None
    scenario: str | None = None
    """A folder or an example, which takes the place of today's before the other changes are made."""
    cost: Money = 0
    """What it costs besides the paid hours, for the hours that the scenario covers."""

    def apply(self, scenario: "Scenario | str | Path") -> "Scenario":
        """The scenario under this option, with its timetable and blocks rebuilt. A `lane` is placed by simulation."""
        from transitjax.study.appraise.run import applied

        return applied(self, scenario)


class Choices(NamedTuple):
    options: tuple[Option, ...]
    costs: Costs = Costs()


def checked_options(options: Iterable[Any]) -> tuple[Option, ...]:
    options = tuple(options)
    if not all(isinstance(each, Option) for each in options):
        raise InputError("give options as a file, or as a list such as [Option(name='Fewer stops', close_stops=['a'])]")
    if not 1 <= len(options) <= MAX_OPTIONS:
        raise InputError(f"there are {len(options):,} options; give from 1 to {MAX_OPTIONS}, each under [[option]]")
    seen = {TODAY}
    for option in options:
        if (name := option.name.strip().casefold()) in seen or not name:
            raise InputError(f"option {option.name!r}: that name is taken or empty; give it one of its own")
        seen.add(name)
    return options


def read_options(path: Path) -> Choices:
    """Folders and controllers' files are looked for beside the file."""
    settings = read_settings(path)
    take_format(settings, path, FORMAT)
    tables, costs = settings.pop("option", []), settings.pop("costs", {})
    for unknown in settings:
        raise InputError(f"{path}, key {unknown}: {_not_known(unknown, ['format', 'costs', 'option'])}")
    if not isinstance(tables, list) or not all(isinstance(each, dict) for each in (*tables, costs)):
        raise InputError(f"{path}: begin each option with [[option]], and write costs = {{ paid_hour = 140 }}")
    options = []
    for number, table in enumerate(tables, 1):
        for key in ("scenario", "controller"):
            if isinstance(table.get(key), str) and table[key] and _exists(beside := path.parent / table[key]):
                table[key] = str(beside)
        options.append(_built(Option, table, f"{path}, option {table.get('name', number)!r:.80}"))
    try:
        return Choices(checked_options(options), _built(Costs, costs, "costs"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False


def _built(kind: type[Any], table: dict[str, Any], where: str) -> Any:
    parts: dict[str, type[Record]] = {
        "dwell": DwellChange,
        "priority": Priority,
        "lane": Lane,
        "headway": Headway,
        "buses": Buses,
    }
    # A misspelt key comes first, since it is also why the right one is missing.
    for key, value in table.items():
        if key not in kind.model_fields:
            raise InputError(f"{where}, key {key}: {_not_known(key, kind.model_fields)}")
        for inner in (value if isinstance(value, list) else [value]) if key in parts else ():
            for unknown in (inner.keys() if isinstance(inner, dict) else set()) - parts[key].model_fields.keys():
                raise InputError(f"{where}, key {key}.{unknown}: {_not_known(unknown, parts[key].model_fields)}")
    try:
        return kind(**table)
    except RecordError as error:
        raise InputError(f"{where}, key {error}".replace("a valid tuple", "a list in [ ]")) from None


def _not_known(key: str, known: Iterable[str]) -> str:
    near = nearest_name(key, list(known))
    return f"is not known; write {near}" if near else f"is not known; use {', '.join(known)}"


def as_toml(choices: Choices) -> str:
    """The text of a file that `read_options` reads back, laid out to be edited."""
    lines = [f"format = {FORMAT}", "", "# With prices, in any currency, options are ranked by what they are worth."]
    prices = choices.costs.model_dump(exclude_none=True)
    lines.append(f"costs = {_inline(prices)}" if prices else "# costs = { paid_hour = 140, passenger_hour = 15 }")
    for option in choices.options:
        fields = option.model_dump(exclude_unset=True, exclude_none=True)
        lines += ["", "[[option]]", *(f"{key} = {_inline(value)}" for key, value in fields.items())]
    return "\n".join(lines) + "\n"


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(each)}" for key, each in value.items()) + " }"
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").rstrip("\n")
