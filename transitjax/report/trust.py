"""How far a result can be trusted: its check against records, what was assumed, and what went wrong on the way."""

import re
from typing import NamedTuple

from transitjax.report.validation import DECIMALS, HEADINGS
from transitjax.report.words import listed
from transitjax.scenario.schema.parts import Provenance
from transitjax.study.compare.comparison import Comparison

_CHECKS = {"boardings": "boardings", "trip_s": "trip times", "excess_wait_s": "excess wait"}
_TOPIC = re.compile(r"([a-z][a-z -]{0,39}): ")
# Shares of the passengers who are never picked up, and of the weighted time that is spent after a full bus.
_MANY_STRANDED, _MUCH_DENIED = 0.005, 0.05


class Trust(NamedTuple):
    check: str
    topics: list[str]
    """Of the assumptions that begin with one."""
    remarks: list[str]
    """The other assumptions, and signs of trouble in the run."""


def trust(result: Comparison) -> Trust:
    topics = {text: _TOPIC.match(text) for text in result.scenario.assumptions}
    remarks = [text for text, topic in topics.items() if not topic] + _troubles(result)
    return Trust(_check(result.scenario.provenance), list(dict.fromkeys(m[1] for m in topics.values() if m)), remarks)


def _check(provenance: Provenance) -> str:
    errors = {}
    for key, label in _CHECKS.items():
        pairs = [(line.observed.get(key), line.simulated.get(key)) for line in provenance.checked]
        known = [(seen, made) for seen, made in pairs if seen is not None and made is not None]
        if total := sum(abs(seen) for seen, _ in known):
            errors[label] = 100 * sum(abs(made - seen) for seen, made in known) / total
    if not errors:
        return "It has not been checked against records."
    records = "records of other days" if provenance.held_out else "the records that it was fitted to"
    return f"Against {records}, it is off by {listed([f'{e:.0f}% on {label}' for label, e in errors.items()])}."


def _troubles(result: Comparison) -> list[str]:
    day = {key: value.mean or 0 for key, value in result.summary()[result.baseline].items()}
    found, passengers = [], max(day["passengers"], 1)
    if (share := day.get("stranded_passengers", 0) / passengers) >= _MANY_STRANDED:
        found.append(
            f"Under the baseline, no bus takes {share:.1%} of the passengers, who are charged a further headway."
        )
    if (share := day["denied_s"] * result.scenario.weights.denied / max(day["weighted_s"], 1)) >= _MUCH_DENIED:
        found.append(f"Waiting after a full bus is {share:.0%} of the baseline's weighted time, so capacity matters.")
    return found + [
        f"{name} gave no order in {run.failed:,} decisions." for name, run in result.runs.items() if run.failed
    ]


def recorded(provenance: Provenance) -> dict[str, tuple[str, str]]:
    """The measures that the records show, with their headings and number formats."""
    shown = [key for key in HEADINGS if any(key in line.observed for line in provenance.checked)]
    return {key: (HEADINGS[key], f"z,.{DECIMALS.get(key, 0)}f") for key in shown}
