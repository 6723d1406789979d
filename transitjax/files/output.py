"""Writing results whole or not at all, and never over a user's files unasked."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from transitjax.errors import InputError

# A spreadsheet runs a cell that starts like this as a formula. A leading apostrophe keeps it text.
# Text that already has apostrophes before such a start gets one more, so that reading can undo it.
FORMULA_START = r"'*[=+\-@\t\r]"
_DRAFT = re.compile(r"\..*\.[0-9a-f]{8}\.part")


def check_target(path: Path, *, folder: bool, overwrite: bool = False) -> None:
    """Refuse a target that cannot be written, so that a command can fail before its long work."""
    if path.exists():
        if path.is_dir() != folder:
            raise InputError(f"{path} exists and is not a {'folder' if folder else 'file'}; choose another path")
        if not overwrite and (not folder or not all(_DRAFT.fullmatch(each.name) for each in path.iterdir())):
            raise InputError(f"{path} already exists; choose another path, or pass --overwrite")
    home = next(each for each in (_home(path), *path.absolute().parents) if each.exists())
    if not home.is_dir() or not os.access(home, os.W_OK):
        raise InputError(f"{path} cannot be written: {home} is not a writable folder; choose another path")


def _home(path: Path) -> Path:
    """Where a draft is made. A folder may be a volume of its own, and only within one is a move sure to succeed."""
    return path if path.is_dir() else path.absolute().parent


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    draft = _home(path) / f".{path.absolute().name}.{uuid.uuid4().hex[:8]}.part"
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        yield draft
    except OSError as error:
        raise InputError(
            f"{path} could not be written ({error.strerror or error}); free some space or choose another path"
        ) from None
    finally:
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        elif draft.exists():
            draft.unlink()


@contextmanager
def new_file(path: Path, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path, which becomes `path` if the block ends well."""
    check_target(path, folder=False, overwrite=overwrite)
    with _draft(path) as draft:
        yield draft
        draft.replace(path)


@contextmanager
def new_folder(path: Path, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch folder, whose files move to `path` if the block ends well. Other files there stay."""
    check_target(path, folder=True, overwrite=overwrite)
    with _draft(path) as draft:
        draft.mkdir()
        yield draft
        if path.exists():
            for file in [each for each in draft.rglob("*") if each.is_file()]:
                (target := path / file.relative_to(draft)).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(file, target)
        else:
            draft.rename(path)


def write_csv(frame: pl.DataFrame, path: Path, *, header: bool = True) -> None:
    """Write a CSV file in which users' text stays text when a spreadsheet opens it."""
    guarded = frame.with_columns(pl.col(pl.String).str.replace(f"^({FORMULA_START})", "'${1}"))
    text = guarded.write_csv(include_header=header)
    # Excel reads UTF-8 only when it is marked; plain ASCII is better off unmarked.
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")


def unguarded(text: pl.Series) -> pl.Series:
    """Undo the guard that `write_csv` puts on text."""
    return text.str.replace(f"^'({FORMULA_START})", "${1}")
