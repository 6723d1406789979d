"""What was seen while a scenario was made, kept so that a report can say how far to trust it."""

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ParamSpec

import tomli_w

from transitjax.errors import InputError
from transitjax.files.settings import read_settings, take_format
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Provenance
from transitjax.scenario.schema.record import RecordError

FILE, FORMAT = "provenance.toml", 1
# They keep the file far below the limit for settings.
_MOST_WARNINGS, _LONGEST_WARNING = 200, 600

P = ParamSpec("P")


@contextmanager
def warnings_heard() -> Iterator[list[str]]:
    """Yield a list that, once the block has ended, holds its warnings. They still reach the caller."""
    heard: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield heard
    finally:
        for each in {str(each.message): each for each in caught}.values():
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        heard += [str(each.message) for each in caught if each.category is UserWarning]


def without_folders(texts: list[str], *sources: object) -> list[str]:
    """A report is passed on, so the folders that hold the `sources` are left out of the text."""
    paths = [each for each in sources if isinstance(each, str | Path) and os.path.exists(each)]
    folders = {os.path.dirname(os.path.normpath(each)) for each in paths}
    for folder in sorted(folders - {"", os.sep}, key=len, reverse=True):
        texts = [text.replace(folder + os.sep, "") for text in texts]
    return texts


def with_warnings(scenario: Scenario, heard: list[str], *sources: object) -> Scenario:
    heard = without_folders(heard, *sources)
    kept = list(dict.fromkeys([*scenario.provenance.warnings, *(text[:_LONGEST_WARNING] for text in heard)]))
    if len(kept) > _MOST_WARNINGS:
        kept[_MOST_WARNINGS - 1 :] = [f"and {len(kept) - _MOST_WARNINGS + 1:,} more warnings"]
    return scenario.model_copy(update={"provenance": Provenance(warnings=tuple(kept))})


def keeps_warnings(make: Callable[P, Scenario]) -> Callable[P, Scenario]:
    """For a function that makes a scenario from files."""

    @functools.wraps(make)
    def made(*arguments: P.args, **options: P.kwargs) -> Scenario:
        with warnings_heard() as heard:
            scenario = make(*arguments, **options)
        return with_warnings(scenario, heard, *arguments, *options.values())

    return made


def read_provenance(path: Path) -> Provenance:
    if not path.exists():
        return Provenance()
    stored = read_settings(path)
    take_format(stored, path, FORMAT)
    try:
        return Provenance(**stored)
    except RecordError as error:
        raise InputError(f"{path}, key {error}, or delete the file") from None


def write_provenance(provenance: Provenance, folder: Path) -> None:
    if stored := provenance.model_dump(exclude_defaults=True):
        (folder / FILE).write_text(tomli_w.dumps({"format": FORMAT, **stored}), encoding="utf-8", errors="replace")
