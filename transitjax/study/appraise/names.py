"""The lines and stops that an option names, and what to say of those that are not there."""

from transitjax.errors import InputError
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line

_MOST_LISTED = 12


def _listed(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(names[:_MOST_LISTED]) + " and so on" * (len(names) > _MOST_LISTED)


def line_number(scenario: Scenario, name: str) -> int:
    names = [line.line for line in scenario.lines]
    if name in names:
        return names.index(name)
    of_route = [line.line for line in scenario.lines if line.route_id == name]
    raise InputError(f"there is no line {name!r}; use one of {_listed(of_route or names)}")


def unknown_stop(name: str, lines: list[Line], *, on_line: str | None = None) -> InputError:
    stops = [stop for line in lines for stop in line.stops]
    so_called = [stop.stop for stop in stops if name.casefold() in (stop.stop.casefold(), (stop.name or "").casefold())]
    where = "there is" if on_line is None else f"line {on_line!r} has"
    ids = _listed(so_called or [stop.stop for stop in stops])
    return InputError(f"{where} no stop {name!r}; use an id from the column stop of stops.csv: {ids}")
