"""A study file: a scenario, controllers, and a grid of ways to vary the scenario."""

import dataclasses
import hashlib
import itertools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from transitjax.control.controller import Controller
from transitjax.control.spec import CONTROLLERS, make_controller
from transitjax.control.splitting import split_controller
from transitjax.control.stored import as_controller, as_tables, load_controller, read_controller_file
from transitjax.errors import InputError
from transitjax.execution.batch import MAX_REPLICATIONS, MAX_SEED
from transitjax.files.settings import read_settings, take_format
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Period
from transitjax.scenario.schema.record import Record, RecordError
from transitjax.scenario.storage.folder import EXAMPLES, example_names, load_scenario
from transitjax.study.sweep.variations import Variation

FORMAT = 1
MAX_CONTROLLERS = 200
MAX_RUNS = 10_000
MAX_DAYS = 2_000_000
MAX_CHUNKS = 100_000
CHUNK = 128
UNDISTURBED = "none"

Case = dict[str, float | str]
T = TypeVar("T")


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _distinct(values: tuple[T, ...]) -> tuple[T, ...]:
    if not values:
        raise ValueError("is empty; list at least one value, or remove it")
    if len(set(values)) < len(values):
        raise ValueError("has the same value twice; list each once")
    return values


Values = Annotated[tuple[T, ...], BeforeValidator(_listed), AfterValidator(_distinct)]
Factor = Annotated[float, Field(gt=0, le=100, strict=True)]


class _Grid(Record):
    demand: Values[Factor] = ()
    spread: Values[Annotated[float, Field(ge=0, le=100, strict=True)]] = ()
    max_hold_share: Values[Annotated[float, Field(ge=0, le=10, strict=True)]] = ()
    compliance: Values[Annotated[float, Field(ge=0, le=1, strict=True)]] = ()
    believed_demand: Values[Factor] = ()
    believed_running_time: Values[Factor] = ()
    disruption: Values[str] = ()


class _StudyFile(Record):
    scenario: str = Field(min_length=1, max_length=1000)
    controllers: Annotated[tuple[Any, ...], BeforeValidator(_listed)] = ()
    replications: int = Field(default=32, ge=1, le=MAX_REPLICATIONS, strict=True)
    seed: int = Field(default=0, ge=0, le=MAX_SEED, strict=True)
    chunk: int = Field(default=CHUNK, ge=1, le=10_000, strict=True)
    grid: _Grid = _Grid()
    disruptions: dict[str, Annotated[tuple[Period, ...], BeforeValidator(_listed)]] = Field(default_factory=dict)


class Entrant(NamedTuple):
    """A controller of a study."""

    controller: Controller
    options: dict[str, Any]
    """Those given in a table, which become columns of the results."""
    contents: str | None
    """A digest of the file that it came from, or of the instance and its code."""


@dataclasses.dataclass(frozen=True)
class Study:
    scenario: Scenario
    entrants: dict[str, Entrant]
    """By spec. The first is the baseline."""
    grid: dict[str, tuple[Any, ...]]
    disruptions: dict[str, tuple[Period, ...]]
    replications: int
    seed: int
    chunk: int

    @property
    def cases(self) -> list[Case]:
        return [dict(zip(self.grid, values, strict=True)) for values in itertools.product(*self.grid.values())]

    @property
    def runs(self) -> int:
        return math.prod(map(len, self.grid.values())) * len(self.entrants)

    @property
    def chunks_per_run(self) -> int:
        return -(-self.replications // self.chunk)

    @property
    def chunks(self) -> int:
        return self.runs * self.chunks_per_run

    def variation(self, case: Case) -> Variation:
        values: dict[str, Any] = {**case, "disruption": self.disruptions.get(str(case.get("disruption")), ())}
        return Variation(**values)

    def identity(self) -> dict[str, Any]:
        """All that decides the results, as JSON. Comments, layout and the folders' places are not part of it."""
        disruptions = {
            name: [period.model_dump(exclude_defaults=True) for period in periods]
            for name, periods in self.disruptions.items()
        }
        return {
            "scenario": digest(self.scenario.model_dump(exclude_defaults=True)),
            "controllers": [[spec, entrant.contents] for spec, entrant in self.entrants.items()],
            "grid": {key: list(values) for key, values in self.grid.items()},
            "disruptions": disruptions,
            "replications": self.replications,
            "seed": self.seed,
            "chunk": self.chunk,
        }


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


def read_study(path: str | Path, controllers: Mapping[str, Controller | str] | None = None) -> Study:
    """Read and validate a study. Paths in it start from the file's folder.

    `controllers` follow the file's, except for those that it lists by name.
    """
    path, given = Path(path), _given({} if controllers is None else controllers)
    settings = read_settings(path)
    take_format(settings, path, FORMAT)
    try:
        return _build(_StudyFile(**settings), path.parent, given)
    except RecordError as error:
        key = ".".join(part for part in error.place if isinstance(part, str))
        items = "".join(f", item {part + 1}" for part in error.place if isinstance(part, int))
        raise InputError(f"{path}, key {key}{items}: {error.fault}") from None


def _given(controllers: Mapping[str, Controller | str]) -> dict[str, Entrant]:
    if not isinstance(controllers, Mapping) or not all(isinstance(name, str) and name for name in controllers):
        raise InputError('give controllers by name, such as {"mine": controller}')
    entrants = {}
    for name, each in controllers.items():
        if name.partition(":")[0].strip() in CONTROLLERS:
            raise InputError(f"{name!r:.60} names a built-in controller; give yours another name")
        controller = as_controller(each)
        code = split_controller(controller)[1].code
        entrants[name] = Entrant(controller, {}, digest([as_tables(controller), code]))
    return entrants


def _build(file: _StudyFile, folder: Path, given: dict[str, Entrant]) -> Study:
    grid = {key: values for key, values in file.grid if values}
    if file.disruptions and "disruption" not in grid:
        grid["disruption"] = (UNDISTURBED, *file.disruptions)
    if UNDISTURBED in file.disruptions:
        raise RecordError(("disruptions", UNDISTURBED), "this name stands for no disruption; choose another")
    for name in grid.get("disruption", ()):
        if name != UNDISTURBED and name not in file.disruptions:
            raise RecordError(("grid", "disruption"), f"{name!r} is not defined; add a table [disruptions.{name}]")
    # Equal chunks, since every new size is compiled anew.
    chunk = -(-file.replications // -(-file.replications // file.chunk))
    study = Study(
        scenario=_scenario(file.scenario, folder),
        entrants=_entrants(file.controllers, folder, given),
        grid=grid,
        disruptions={name: file.disruptions[name] for name in grid.get("disruption", ()) if name != UNDISTURBED},
        replications=file.replications,
        seed=file.seed,
        chunk=chunk,
    )
    for entrant in study.entrants.values():
        entrant.controller._check_fits(study.scenario)
    _within("grid", study.runs, MAX_RUNS, "runs (cases times controllers)", "list fewer values or split the study")
    _within("replications", study.runs * study.replications, MAX_DAYS, "days in all", "lower it or split the study")
    _within("chunk", study.chunks, MAX_CHUNKS, "chunks", "raise it")
    _check_extremes(study)
    return study


def _within(key: str, count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise RecordError((key,), f"{count:,} {what} is past the limit of {limit:,}; {remedy}")


def _scenario(source: str, folder: Path) -> Scenario:
    beside = folder / source.replace("\\", "/")
    bundled = source in example_names() and not (beside / "scenario.toml").is_file()
    try:
        return load_scenario(EXAMPLES / source if bundled else beside)
    except (InputError, OSError) as error:
        raise RecordError(("scenario",), str(error)) from None


def _entrants(items: tuple[Any, ...], folder: Path, given: dict[str, Entrant]) -> dict[str, Entrant]:
    entrants: dict[str, Entrant] = {}
    for i, item in enumerate([*items, *(name for name in given if name not in items)]):
        try:
            for spec, options in _specs(item, MAX_CONTROLLERS - len(entrants)):
                if spec in entrants:
                    raise InputError(f"controller {spec} is given twice; give it once")
                entrants[spec] = given.get(spec) or _entrant(spec, options, folder)
        except (InputError, OSError) as error:
            raise RecordError(("controllers", i), str(error)) from None
    if not entrants:
        raise RecordError(("controllers",), 'is empty; list them like ["none", "mpc"]')
    return entrants


def _specs(item: Any, room: int) -> list[tuple[str, dict[str, Any]]]:
    """One spec, or one for each combination of a table's options."""
    options = dict(item) if isinstance(item, dict) else {"name": item}
    name = options.pop("name", None)
    if not isinstance(name, str):
        raise InputError('names no controller; write a spec such as "mpc", or { name = "mpc", buses = [2, 3] }')
    lists = {key: _listed(values) for key, values in options.items()}
    for key, values in lists.items():
        if not values or not all(isinstance(value, str | int | float) for value in values):
            raise InputError(f"option {key} is {options[key]!r:.60}; give a value or a list of values")
    if math.prod(map(len, lists.values())) > room:
        raise InputError(f"this makes more than the limit of {MAX_CONTROLLERS} controllers; list fewer options")
    specs = []
    for values in itertools.product(*lists.values()):
        chosen = dict(zip(lists, values, strict=True))
        text = ",".join(f"{key}={str(v).lower() if isinstance(v, bool) else v}" for key, v in chosen.items())
        specs.append((f"{name}{',' if ':' in name else ':'}{text}" if text else name, chosen))
    return specs


def _entrant(spec: str, options: dict[str, Any], folder: Path) -> Entrant:
    if spec.partition(":")[0].strip() in CONTROLLERS:
        return Entrant(load_controller(spec), options, None)
    file = (folder / spec.replace("\\", "/")).absolute()
    if file.is_file() or file.suffix.lower() == ".toml":
        contents = digest(read_controller_file(file) | {"notes": None})
        return Entrant(load_controller(file), options, contents)
    # This refuses the name, and suggests the nearest.
    return Entrant(make_controller(spec.partition(":")[0], {}), options, None)


def _check_extremes(study: Study) -> None:
    """Refuse now what would stop the sweep hours later. Every limit on a scenario is met first at an extreme."""
    numbers = {key: values for key, values in study.grid.items() if key != "disruption"}
    cases: list[Case] = [{key: end(values) for key, values in numbers.items()} for end in (min, max)]
    cases += [cases[1] | {"disruption": name} for name in study.disruptions]
    for case in cases:
        try:
            study.variation(case).apply(study.scenario)
        except RecordError as error:
            if error.place[:1] == ("disruptions",) and "disruption" in case:
                raise RecordError(("disruptions", str(case["disruption"]), *error.place[2:]), error.fault) from None
            values = ", ".join(f"{key} = {value}" for key, value in case.items())
            raise RecordError(("grid",), f"with {values} the scenario is not valid: {error}") from None
