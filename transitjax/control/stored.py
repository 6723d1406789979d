"""Controllers in TOML files, as `tune` writes them. Reading one never imports or runs code."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from transitjax.control.controller import Controller
from transitjax.control.local import By, Layout, Local
from transitjax.control.parameters import Parameter, parameters, with_parameters
from transitjax.control.spec import CONTROLLERS, describe, make_controller, split_spec
from transitjax.errors import InputError
from transitjax.files.output import new_file
from transitjax.files.settings import read_settings, take_format
from transitjax.scenario.schema.checks import MAX_STOPS

FORMAT = 2
"""It adds a built-in controller's arrays, and numbers by line and stop. A file has the lowest format that holds it."""


def _arrays(controller: Controller) -> dict[str, Any]:
    return {name: each.value.tolist() for name, each in parameters(controller).items() if each.value.ndim}


def _as_tables(controller: Controller) -> dict[str, Any]:
    shared = controller.shared if isinstance(controller, Local) else controller
    stored: dict[str, Any]
    if known := describe(shared):
        stored = {"format": 1, "controller": known[0], "options": known[1]}
        stored |= {"format": 2, "parameters": arrays} if (arrays := _arrays(controller)) else {}
    else:
        values = {name: each.value.tolist() for name, each in parameters(controller).items()}
        stored = {"format": 1, "class": type(shared).__qualname__, "parameters": values}
    if isinstance(controller, Local):
        stored |= {"format": 2, "lines": [{"line": line, "stops": stops} for line, stops in controller.layout]}
    return stored


def save_controller(
    controller: Controller, path: str | Path, *, notes: Mapping[str, Any] | None = None, overwrite: bool = False
) -> None:
    """Write a file that `load_controller` and `-c` read. `notes` are for people, and are not read back."""
    stored = _as_tables(controller) | ({"notes": dict(notes)} if notes else {})
    with new_file(Path(path), overwrite=overwrite) as draft:
        draft.write_text(tomli_w.dumps(stored), encoding="utf-8")


def controller_file(spec: str | Path) -> Path | None:
    """The file that a spec names, if it does not name a controller."""
    if isinstance(spec, str) and spec.partition(":")[0].strip() in CONTROLLERS:
        return None
    path = Path(spec)
    return path if isinstance(spec, Path) or path.suffix.lower() == ".toml" or os.path.isfile(path) else None


def load_controller(spec: str | Path, *, like: Controller | None = None) -> Controller:
    """From a name, `name:key=value,key=value`, or a file. A class of your own needs an instance, `like`."""
    path = controller_file(spec)
    if path is None:
        return make_controller(*split_spec(str(spec)))
    stored = read_settings(path)
    version = take_format(stored, path, FORMAT)
    name, table = ("class", "parameters") if "class" in stored else ("controller", "options")
    added = {"parameters", "lines"} if version > 1 else set()
    try:
        if not isinstance(stored.get(name), str) or not isinstance(stored.get(table, {}), dict):
            raise InputError('this is no controller; it needs a line like controller = "mpc", then [options]')
        if unknown := sorted(stored.keys() - {name, table, "notes"} - added):
            raise InputError(f"key {unknown[0]!r:.60} is not known; put a controller's settings under [{table}]")
        if name == "controller":
            return _built_in(make_controller(stored[name], stored.get(table, {})), stored)
        if like is None:
            raise InputError(
                f"it holds a {stored[name]:.60}, which is not built in; use load_controller(path, like=an instance)"
            )
        like = _with_lines(like, stored)
        return _fill(like, parameters(like), stored.get(table, {}), f"`like`; pass a {stored[name]:.60} built alike")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _built_in(controller: Controller, stored: dict[str, Any]) -> Controller:
    arrays = stored.get("parameters", {})
    if not isinstance(arrays, dict):
        raise InputError("parameters is no table; write it as [parameters]")
    controller = _with_lines(controller, stored)
    wanted = {name: each for name, each in parameters(controller).items() if each.value.ndim}
    return _fill(controller, wanted, arrays, "the controller; use the file as tune wrote it")


def _with_lines(controller: Controller, stored: dict[str, Any]) -> Controller:
    if "lines" not in stored or isinstance(controller, Local):
        return controller
    names = [name for name in stored.get("parameters", {}) if name.startswith(("by_line.", "by_stop."))]
    by: By = "stop" if any(name.startswith("by_stop.") for name in names) else "line"
    return Local.of(controller, _layout(stored["lines"]), by, [name.partition(".")[2] for name in names])


def _layout(rows: Any) -> Layout:
    def as_pair(row: Any) -> tuple[str, int]:
        match row:
            case {"line": str(line), "stops": int(stops)} if 0 < stops <= MAX_STOPS:
                return line, stops
        raise InputError("each of [[lines]] needs an id, line, and its number of stops; use the file as tune wrote it")

    return tuple(map(as_pair, rows if isinstance(rows, list) and rows else [None]))


def _fill(like: Controller, wanted: dict[str, Parameter], stored: dict[str, Any], other: str) -> Controller:
    values = {}
    for name in sorted(wanted.keys() ^ stored.keys()):
        raise InputError(f"parameter {name:.60} is in only one of the file and {other}")
    for name, (old, low, high, _) in wanted.items():
        try:
            new = values[name] = np.asarray(stored[name], float)
        except (TypeError, ValueError):
            new = np.asarray(np.nan)
        if new.shape != old.shape or not np.all(np.isfinite(new) & (new >= low) & (new <= high)):
            raise InputError(
                f"parameter {name} does not fit; give numbers from {low:g} to {high:g} in shape {old.shape}"
            )
    return with_parameters(like, values)


def as_controller(controller: Controller | str | Path) -> Controller:
    return load_controller(controller) if isinstance(controller, str | Path) else controller
