"""The sentences in which a scenario says what is assumed, and which of them records have settled."""

import re
from collections import defaultdict
from collections.abc import Sequence

from transitjax.ingest.records.account import some

# A topic, and how sentences about it begin, whether calibrate or import-gtfs wrote them.
_OPENINGS = {
    "demand": r"demand\b",
    "destinations": r"destinations\b",
    "headway": r"headways? ",
    "dispatch": r"dispatch",
    "spread": r"running.time (spread|sd|cv)",
    "running": r"running times? (are|is|come)",
    "distance": r"(distances|link lengths)\b",
    "dwell": r"(dwell|door time)\b",
    "capacity": r"capacity\b",
    "transfers": r"transfers\b",
}
_LINES = re.compile(r" \(lines? [^()]*\)(?=\.?$)")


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

    def sentences(self, lines: Sequence[str], former: Sequence[str] = ()) -> list[str]:
        """The former sentences that still hold somewhere, then the new ones."""
        kept = []
        for sentence in former:
            topics = [topic for topic, opening in _OPENINGS.items() if re.match(opening, sentence, re.IGNORECASE)]
            still = [line for line in _named(sentence, lines) if not (topics and line in self._settled[topics[0]])]
            if still == _named(sentence, lines):
                kept.append(sentence)
            elif still:
                kept.append(_about(_LINES.sub("", sentence), still, lines))
        return list(dict.fromkeys([*kept, *(_about(text, which, lines) for text, which in self._assumed.items())]))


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
    return f"{sentence.removesuffix('.')} (line{'s' * (len(which) > 1)} {some(which, 12)})."
