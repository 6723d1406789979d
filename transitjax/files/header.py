"""Finding a table's header, its separator, and which of its columns are the ones we want."""

import csv
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from transitjax.errors import InputError
from transitjax.files.names import key, nearest_name

MAX_COLUMNS = 2000
_TITLE_ROWS = 100
_SEPARATORS = ",;\t|"


@dataclass(frozen=True)
class Header:
    row: int
    separator: str
    names: list[str]
    found: dict[str, int]
    """Our name for a column, and its position."""

    @property
    def unused(self) -> list[str]:
        """The headers of the columns that were not asked for."""
        return [name for place, name in enumerate(self.names) if key(name) and place not in self.found.values()]


def find_header(name: str, text: str, wanted: Mapping[str, Sequence[str]], required: Sequence[str]) -> Header:
    """The first row with the most of the `wanted` columns, each given with the headers that it may have."""
    keys = {ours: [key(each) for each in theirs] for ours, theirs in wanted.items()}
    best, best_score = None, (0, 0, 0)
    for row, line in enumerate(text.split("\n", _TITLE_ROWS)[:_TITLE_ROWS], 1):
        for separator in [each for each in _SEPARATORS if each in line] or ",":
            names = _split(line, separator)
            places = {own: place for place, each in reversed(list(enumerate(names))) if (own := key(each))}
            found = {ours: hits[0] for ours in keys if (hits := [places[k] for k in keys[ours] if k in places])}
            # With nothing recognised, the header is the row with the most words.
            words = 0 if found else sum(each[0].isalpha() for each in places)
            score = (len(found), words, bool(places))
            if score > best_score:
                best, best_score = Header(row, separator, names, found), score
        if best is not None and required and best.found.keys() >= set(required):
            break
    if best is None:
        raise InputError(f"{name}: the file is empty; it needs a header with {', '.join(required or wanted)}")
    _check(name, best, wanted, required)
    return best


def _split(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells[: MAX_COLUMNS + 1]]


def _check(name: str, header: Header, wanted: Mapping[str, Sequence[str]], required: Sequence[str]) -> None:
    where = f"{name}, row {header.row}"
    if len(header.names) > MAX_COLUMNS:
        raise InputError(f"{where}: the header is past the limit of {MAX_COLUMNS:,} columns; drop some")
    keys = [key(each) for each in header.names]
    for place in header.found.values():
        if keys.count(keys[place]) > 1:
            raise InputError(f"{where}: there are two columns called {header.names[place]!r}; remove or rename one")
    for ours in required:
        if ours not in header.found:
            has = ", ".join(f"{each!r:.40}" for each in header.names[:40])
            raise InputError(f"{where}: there is no column {wanted[ours][0]}; add it, or rename one of {has}")


def warn_of_near_names(name: str, header: Header, wanted: Iterable[str], *, by_words: bool) -> None:
    """An optional column under a slightly different name would otherwise give way to its default, unseen."""
    lacking = [ours for ours in wanted if ours not in header.found]
    for theirs in header.unused:
        if ours := nearest_name(theirs, lacking, by_words=by_words):
            warnings.warn(f"{name}, row {header.row}: column {theirs!r} is ignored; did you mean {ours}?", stacklevel=1)
