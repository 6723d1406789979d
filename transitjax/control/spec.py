"""Controllers by name: `even-headway` or `mpc:buses=2,stops=4`."""

import dataclasses
import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np

from transitjax.control.controller import Controller
from transitjax.control.cost_to_go.optimiser import TerminalMPC
from transitjax.control.learned.policy import Policy
from transitjax.control.mpc.optimiser import MPC
from transitjax.control.rules.laws import (
    EvenHeadway,
    ForwardHeadway,
    Linear,
    NoControl,
    Predictive,
    Schedule,
    SelfEqualising,
    SimpleControl,
    Timetable,
)
from transitjax.errors import InputError

# Name: the class, and the settings that the name fixes.
CONTROLLERS: dict[str, tuple[type[Controller], dict[str, Any]]] = {
    "none": (NoControl, {"fastest": False}),
    "fastest": (NoControl, {"fastest": True}),
    "timetable": (Timetable, {}),
    "schedule": (Schedule, {}),
    "even-headway": (EvenHeadway, {}),
    "forward-headway": (ForwardHeadway, {}),
    "simple-control": (SimpleControl, {}),
    "predictive": (Predictive, {}),
    "self-equalising": (SelfEqualising, {}),
    "linear": (Linear, {}),
    "policy": (Policy, {}),
    "mpc": (MPC, {"hold": True, "speed": True}),
    "mpc-hold": (MPC, {"hold": True, "speed": False}),
    "mpc-speed": (MPC, {"hold": False, "speed": True}),
    "mpc-terminal": (TerminalMPC, {}),
}
_OTHER_NAMES = {"connection_sd_factor": "blur"}
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def _choices(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), 1)
    return (f"did you mean {close[0]}? " if close else "") + f"Choose from {', '.join(known)}"


def _options(kind: type[Controller]) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(kind) if field.metadata.get("option", True)]


def make_controller(name: str, options: dict[str, Any]) -> Controller:
    """From a name and options, given as values or as text."""
    if name not in CONTROLLERS:
        raise InputError(f"there is no controller {name!r}; {_choices(name, CONTROLLERS)}, or give a file from tune")
    kind, fixed = CONTROLLERS[name]
    fields = {field.name: field for field in _options(kind) if field.name not in fixed}
    for other, key in _OTHER_NAMES.items():
        if other in options and key in fields:
            if key in options:
                raise InputError(f"controller {name}: {other} and {key} are one option; give it once")
            options = {key if each == other else each: value for each, value in options.items()}
    for key in options:
        if key not in fields:
            remedy = _choices(key, fields) if fields else "it takes none"
            raise InputError(f"controller {name} has no option {key!r}; {remedy}")
    try:
        return kind(**fixed, **{key: _convert(fields[key], value) for key, value in options.items()})
    except InputError as error:
        raise InputError(f"controller {name}: {error}") from None


def _convert(field: dataclasses.Field[Any], value: Any) -> Any:
    text = str(value).strip()
    if isinstance(field.default, bool):
        if text.lower() not in _FLAGS:
            raise InputError(f"{field.name} is {text!r}; give true or false")
        return _FLAGS[text.lower()]
    if "range" not in field.metadata:
        return text
    whole = isinstance(field.default, int)
    try:
        return int(text) if whole else float(text)
    except ValueError:
        raise InputError(f"{field.name} is {text!r}; give a {'whole ' if whole else ''}number") from None


def split_spec(spec: str) -> tuple[str, dict[str, str]]:
    name, _, rest = spec.partition(":")
    options: dict[str, str] = {}
    for item in filter(None, map(str.strip, rest.split(","))):
        key, equals, value = map(str.strip, item.partition("="))
        if not equals or key in options:
            fault = "is given twice" if equals else "has no value"
            raise InputError(f"controller {spec}: option {key} {fault}; write name:key=value,key=value")
        options[key] = value
    return name.strip(), options


def describe(controller: Controller) -> tuple[str, dict[str, Any]] | None:
    """The name and options that `make_controller` would make it from; None for a user's own."""
    if any(callable(getattr(controller, field.name)) for field in dataclasses.fields(controller)):
        return None
    for name, (kind, fixed) in CONTROLLERS.items():
        if type(controller) is kind and all(getattr(controller, key) == value for key, value in fixed.items()):
            values = {field.name: getattr(controller, field.name) for field in _options(kind)}
            options = {key: np.asarray(value).item() for key, value in values.items() if key not in fixed}
            if all(isinstance(value, int | float | str | None) for value in options.values()):
                return name, {key: value for key, value in options.items() if value is not None}
    return None
