"""Controllers in TOML files, as `tune` writes them. Reading one never imports or runs code."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from transitjax.control.base import Controller
from transitjax.control.parameters import parameters, with_parameters
from transitjax.control.spec import CONTROLLERS, describe, make_controller, split_spec
from transitjax.errors import InputError
from transitjax.files.output import new_file
from transitjax.files.settings import read_settings, take_format

FORMAT = 1


def save_controller(
    controller: Controller, path: str | Path, *, notes: Mapping[str, Any] | None = None, overwrite: bool = False
) -> None:
    """Write a file that `load_controller` and `-c` read. `notes` are for people, and are not read back."""
    stored: dict[str, Any] = {"format": FORMAT}
    if known := describe(controller):
        stored["controller"], stored["options"] = known
    else:
        stored["class"] = type(controller).__qualname__
        stored["parameters"] = {name: each.value.tolist() for name, each in parameters(controller).items()}
    with new_file(Path(path), overwrite=overwrite) as draft:
        draft.write_text(tomli_w.dumps(stored | ({"notes": dict(notes)} if notes else {})), encoding="utf-8")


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
    take_format(stored, path, FORMAT)
    name, table = ("class", "parameters") if "class" in stored else ("controller", "options")
    try:
        if not isinstance(stored.get(name), str) or not isinstance(stored.get(table, {}), dict):
            raise InputError('this is no controller; it needs a line like controller = "mpc", then [options]')
        if unknown := sorted(stored.keys() - {name, table, "notes"}):
            raise InputError(f"key {unknown[0]!r:.60} is not known; put a controller's settings under [{table}]")
        if name == "controller":
            return make_controller(stored[name], stored.get(table, {}))
        return _fill(like, stored[name], stored.get(table, {}))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _fill(like: Controller | None, kind: str, stored: dict[str, Any]) -> Controller:
    if like is None:
        raise InputError(f"it holds a {kind:.60}, which is not built in; use load_controller(path, like=an instance)")
    wanted, values = parameters(like), {}
    for name in sorted(wanted.keys() ^ stored.keys()):
        raise InputError(f"parameter {name:.60} is in only one of the file and `like`; pass a {kind:.60} built alike")
    for name, (old, low, high) in wanted.items():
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
