"""Comparing the names of columns and files, however people have written them."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

_TYPING_SLIP = 0.87
# These words say what form a value takes, and not what it is.
_FILLERS = {"id", "no", "nr", "num", "number", "code", "s", "sec", "secs", "seconds", "m"}


def key(name: str) -> str:
    """What `stop_id`, `Stop ID` and `stopId` have in common."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def words(name: str) -> list[str]:
    """The words and numbers of a name in lower case, so that `door3Up` gives `door`, `3` and `up`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def nearest_name(name: str, known: Iterable[str], *, by_words: bool = False) -> str | None:
    """The known name that this one may be a typing slip for, if there is any.

    With `by_words`, a name is also near one of which it is a part, as `layover` is of `min_layover_s`, and near one
    with which it ends, as `parent_station` ends with `station`.
    """
    by_key = {key(each): each for each in reversed(list(known))}
    # Numbered columns, such as those of several doors, differ on purpose.
    spelled = [each for each in by_key if each.isalpha() and key(name).isalpha()]
    for close in difflib.get_close_matches(key(name)[:200], spelled, n=1, cutoff=_TYPING_SLIP):
        return by_key[close]
    own = _meaning(name)
    for each in reversed(by_key.values()) if by_words and own else ():
        theirs = _meaning(each)
        if theirs and (set(own) <= set(theirs) or own[-len(theirs) :] == theirs):
            return each
    return None


def _meaning(name: str) -> list[str]:
    return [word for word in words(name) if word not in _FILLERS]
