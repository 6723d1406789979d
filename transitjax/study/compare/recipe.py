"""All that a result was made with, besides its scenario and its seed, so that it can be made again."""

import dataclasses
import platform
import tomllib
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import jax.numpy as jnp
import tomli_w

from transitjax.control.contents import class_name, contents
from transitjax.control.controller import Controller
from transitjax.control.mpc.optimiser import MPC
from transitjax.control.stored import as_tables, from_tables
from transitjax.errors import InputError
from transitjax.files.settings import take_format

FORMAT = 1
FILE = "settings.toml"
_PACKAGES = ("transitjax", "jax", "jaxlib", "equinox", "numpy")


def precision() -> str:
    return str(jnp.result_type(float))


def all_versions() -> dict[str, str]:
    return {**{package: version(package) for package in _PACKAGES}, "python": platform.python_version()}


def _with_its_solver(controller: Controller) -> dict[str, Any]:
    """A solver that is chosen by name has settings too. They are noted, and are not read back."""
    if not isinstance(optimiser := controller._as_written, MPC):
        return as_tables(controller)
    solver = optimiser.chosen_solver
    settings = {name: value for name, value in contents(solver).values.items() if value is not None}
    return as_tables(controller) | {"notes": {"solver": {"class": class_name(solver), **settings}}}


@dataclasses.dataclass(frozen=True)
class Recipe:
    controllers: dict[str, dict[str, Any]]
    """By name, what `save_controller` would write. A user's own classes and functions are only named."""
    noise: bool
    precision: str
    versions: dict[str, str]

    @classmethod
    def of(cls, controllers: Mapping[str, Controller], *, noise: bool = True) -> Self:
        tables = {name: _with_its_solver(controller) for name, controller in controllers.items()}
        return cls(controllers=tables, noise=bool(noise), precision=precision(), versions=all_versions())

    def to_toml(self) -> str:
        return tomli_w.dumps({"format": FORMAT, **dataclasses.asdict(self)})

    @classmethod
    def read(cls, path: Path) -> Self:
        stored = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        take_format(stored, path, FORMAT)
        return cls(
            controllers={name: dict(tables) for name, tables in stored["controllers"].items()},
            noise=bool(stored["noise"]),
            precision=str(stored["precision"]),
            versions=dict(stored["versions"]),
        )

    def loaded(self, like: Mapping[str, Controller]) -> dict[str, Controller]:
        """The controllers. `like` has an instance for each that holds a user's own code."""
        for name in like.keys() - self.controllers.keys():
            raise InputError(f"like has {name!r:.60}, which was not compared; use {', '.join(self.controllers)}")
        found = {}
        for name, tables in self.controllers.items():
            try:
                found[name] = from_tables(tables, f"controller {name}", like=like.get(name))
            except InputError as error:
                remedy = f"tj.rerun(folder, like={{{name!r}: an instance}})"
                raise InputError(str(error).replace("load_controller(path, like=an instance)", remedy)) from None
        return found
