"""The sentences in which a scenario says what is assumed, and which of them records have settled.

Each starts with its topic and a colon, as those of import-gtfs do. A user's own sentences stay as they are.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

from transitjax.ingest.records.read.account import some

_LINES = re.compile(r" \(lines? [^()]*\)$")


class Marks:
    def __init__(self) -> None:
        self._settled: dict[str, set[str]] = defaultdict(set)
        self._assumed: dict[str, list[str]] = defaultdict(list)

    def settle(self, line: str, *topics: str) -> None:
        """What a former scenario assumed about these topics no longer holds for this line."""
        for topic in topics:
            self._settled[topic].add(line)

    def assume(self, line: str, sentence: str) -> None:
        self._assumed[sentence].append(line)

    def sentences(self, lines: Sequence[str], former: Sequence[str] = ()) -> tuple[str, ...]:
        """The former sentences that still hold somewhere, then the new ones."""
        kept = []
        for sentence in former:
            settled = self._settled[sentence.partition(":")[0]]
            still = [line for line in _named(sentence, lines) if line not in settled]
            if still == _named(sentence, lines):
                kept.append(sentence)
            elif still:
                kept.append(_about(_LINES.sub("", sentence), still, lines))
        return tuple(dict.fromkeys([*kept, *(_about(text, which, lines) for text, which in self._assumed.items())]))


def _named(sentence: str, lines: Sequence[str]) -> list[str]:
    """The lines that a sentence is about. One whose list was cut short may be about any."""
    match = _LINES.search(sentence)
    if match is None or match[0].endswith(" more)"):
        return list(lines)
    listed = match[0][:-1].split(" ", 2)[2].split(", ")
    return [line for line in lines if line in listed] or list(lines)


def _about(sentence: str, which: Sequence[str], lines: Sequence[str]) -> str:
    if len(which) == len(lines):
        return sentence
    return f"{sentence} (line{'s' * (len(which) > 1)} {some(which, 12)})"
