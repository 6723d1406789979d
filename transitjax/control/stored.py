"""Controllers in TOML files, as `tune` writes them. Reading one never imports or runs code."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import tomli_w

from transitjax.control.contents import Contents, class_name, contents, filled, is_opaque, one_of_ours, walk
from transitjax.control.controller import Controller
from transitjax.control.local import By, Layout, Local
from transitjax.control.parameters import Parameter, parameters, with_parameters
from transitjax.control.spec import CONTROLLERS, describe, make_controller, split_spec
from transitjax.errors import InputError
from transitjax.files.output import new_file
from transitjax.files.settings import read_settings, take_format
from transitjax.numerics.returned import name_of
from transitjax.scenario.schema.checks import MAX_STOPS

FORMAT = 3
"""A file has the lowest format that holds it.

Format 2 adds a built-in controller's arrays, and numbers by line and stop. Format 3 adds all else that a controller
holds, such as a solver's settings.
"""
MAX_BYTES = 10**7
"""It holds the widest `policy`."""


def _numbers(controller: Controller) -> dict[str, Any]:
    return {name: each.value.tolist() for name, each in parameters(controller).items()}


def as_tables(controller: Controller) -> dict[str, Any]:
    """What a file holds."""
    shared = controller._as_written
    stored: dict[str, Any]
    if known := describe(shared):
        stored = {"format": 1, "controller": known[0], "options": known[1]}
        arrays = {name: value for name, value in _numbers(controller).items() if isinstance(value, list)}
        stored |= {"format": 2, "parameters": arrays} if arrays else {}
    else:
        (values, parts), tunable = contents(shared), parameters(shared)
        rest = {
            "unset": [name for name, value in values.items() if value is None],
            "settings": {name: value for name, value in values.items() if value is not None and name not in tunable},
            "parts": parts,
        }
        stored = {"format": 1, "class": class_name(shared), "parameters": _numbers(controller)}
        stored |= {"format": 3, **rest} if any(rest.values()) else {}
    if isinstance(controller, Local):
        lines = [{"line": line, "stops": stops} for line, stops in controller.layout]
        stored |= {"format": max(stored["format"], 2), "lines": lines}
    return stored


def _check_storable(controller: Controller) -> None:
    shared = controller._as_written
    for name, part in walk(shared):
        # A class of the user's own brings its functions with it. One of ours would seem whole without them.
        is_loose = one_of_ours(class_name(shared)) and "." not in name and not isinstance(part, eqx.Module)
        if is_opaque(part) or (is_loose and callable(part)):
            raise InputError(
                f"{name}, {name_of(part)}, cannot be stored, since a file holds numbers and text but no code; "
                "make it an Equinox module with its numbers as fields"
            )
    try:
        if len(text := tomli_w.dumps(as_tables(controller))) > MAX_BYTES:
            raise InputError(f"it is past the limit of {MAX_BYTES:,} bytes")
        from_tables(tomllib.loads(text), "its file", like=shared)
    except (InputError, TypeError) as error:
        raise InputError(f"this controller could not be loaded again, so it is not saved ({error})") from None


def save_controller(
    controller: Controller, path: str | Path, *, notes: Mapping[str, Any] | None = None, overwrite: bool = False
) -> None:
    """Write a file that `load_controller` and `-c` read. `notes` are for people, and are not read back."""
    if not isinstance(controller, Controller):
        raise InputError(f"{controller!r:.60} is not a controller; pass an instance of a Controller subclass")
    _check_storable(controller)
    stored = as_tables(controller) | ({"notes": dict(notes)} if notes else {})
    with new_file(Path(path), overwrite=overwrite) as draft:
        draft.write_text(tomli_w.dumps(stored), encoding="utf-8")


def controller_file(spec: str | Path) -> Path | None:
    """The file that a spec names, if it does not name a controller."""
    if isinstance(spec, str) and spec.partition(":")[0].strip() in CONTROLLERS:
        return None
    path = Path(spec)
    return path if isinstance(spec, Path) or path.suffix.lower() == ".toml" or os.path.isfile(path) else None


def read_controller_file(path: Path) -> dict[str, Any]:
    return read_settings(path, most_bytes=MAX_BYTES)


def load_controller(spec: str | Path, *, like: Controller | None = None) -> Controller:
    """From a name, `name:key=value,key=value`, or a file. A class of your own needs an instance, `like`."""
    path = controller_file(spec)
    if path is None:
        return make_controller(*split_spec(str(spec)))
    return from_tables(read_controller_file(path), path, like=like)


def from_tables(tables: Mapping[str, Any], source: Any, *, like: Controller | None = None) -> Controller:
    """The way back from `as_tables`. Errors begin with the `source`."""
    stored = dict(tables)
    version = take_format(stored, source, FORMAT)
    name, table = ("class", "parameters") if "class" in stored else ("controller", "options")
    added = {"parameters", "lines"} if version > 1 else set()
    added |= {"unset", "settings", "parts"} if version > 2 and name == "class" else set()
    try:
        if not isinstance(stored.get(name), str) or not isinstance(stored.get(table, {}), dict):
            raise InputError('this is no controller; it needs a line like controller = "mpc", then [options]')
        if unknown := sorted(stored.keys() - {name, table, "notes"} - added):
            raise InputError(f"key {unknown[0]!r:.60} is not known; put a controller's settings under [{table}]")
        if name == "controller":
            return _built_in(make_controller(stored[name], stored.get(table, {})), stored)
        return _by_class(stored, like, is_whole=version > 2)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _by_class(stored: dict[str, Any], like: Controller | None, *, is_whole: bool) -> Controller:
    """Before format 3, a file had only the numbers that can be tuned, and all else came from `like`."""
    numbers, rest = stored.get("parameters", {}), [stored.get(key, {}) for key in ("settings", "parts")]
    unset = stored.get("unset", [])
    if not (all(isinstance(each, dict) for each in rest) and isinstance(unset, list)):
        raise InputError("settings and parts should be tables, and unset a list; use the file as it was written")
    settings, parts = rest[0], {name: str(part) for name, part in rest[1].items()}
    if like is None:
        own = [name for name in (stored["class"], *parts.values()) if one_of_ours(name) is None]
        if own or not isinstance(like := one_of_ours(stored["class"]), Controller):
            raise InputError(
                f"it holds a {[*own, stored['class']][0]:.60}, which is not built in; "
                "use load_controller(path, like=an instance)"
            )
    if not isinstance(like, Controller):
        raise InputError(f"like is {like!r:.60}; give an instance of the controller's class")
    like = like._as_written
    if is_whole:
        prefix = "shared." * ("lines" in stored)
        own_numbers = {name.removeprefix(prefix): value for name, value in numbers.items() if name.startswith(prefix)}
        if one_of_ours(stored["class"]) and class_name(like) != stored["class"]:
            raise InputError(f"it holds a {stored['class']:.60}, and `like` is a {class_name(like)}; pass one alike")
        like = filled(like, Contents(own_numbers | settings | dict.fromkeys(map(str, unset)), parts))
    like = _with_lines(like, stored)
    return _fill(like, parameters(like), numbers, f"`like`; pass a {stored['class']:.60} built alike", finite=False)


def _built_in(controller: Controller, stored: dict[str, Any]) -> Controller:
    arrays = stored.get("parameters", {})
    if not isinstance(arrays, dict):
        raise InputError("parameters is no table; write it as [parameters]")
    controller = _with_lines(controller, stored)
    wanted = {name: each for name, each in parameters(controller).items() if each.value.ndim}
    return _fill(controller, wanted, arrays, "the controller; use the file as tune wrote it")


def _with_lines(controller: Controller, stored: dict[str, Any]) -> Controller:
    if "lines" not in stored:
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


def _fill(
    like: Controller, wanted: dict[str, Parameter], stored: dict[str, Any], other: str, *, finite: bool = True
) -> Controller:
    values = {}
    for name in sorted(wanted.keys() ^ stored.keys()):
        raise InputError(f"parameter {name:.60} is in only one of the file and {other}")
    for name, (old, low, high, _) in wanted.items():
        try:
            new = values[name] = np.asarray(stored[name], float)
        except (TypeError, ValueError):
            new = np.asarray(np.nan)
        if new.shape != old.shape or not np.all((np.isfinite(new) | (not finite)) & (new >= low) & (new <= high)):
            raise InputError(
                f"parameter {name} does not fit; give numbers from {low:g} to {high:g} in shape {old.shape}"
            )
    return with_parameters(like, values)


def as_controller(controller: Controller | str | Path) -> Controller:
    return load_controller(controller) if isinstance(controller, str | Path) else controller
