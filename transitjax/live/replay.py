"""Advice for the last of a series of messages, and its table."""

import asyncio
import time
import warnings
from collections.abc import Sequence

from transitjax.live.adviser import Advice, Adviser
from transitjax.live.message import FeedError, read_message
from transitjax.live.source import Address, is_url, key_header, read_file


def advise(adviser: Adviser, feeds: Sequence[str]) -> Advice:
    """A file may be a recording, so its own time is the present. A URL answers to the clock."""
    stale = None
    for number, feed in enumerate(feeds, 1):
        try:
            if is_url(feed):
                address = Address(feed, key_header())
                message = read_message(asyncio.run(address.fetch()), address.name)
            else:
                message = read_message(read_file(feed), feed)
        except FeedError as error:
            if number == len(feeds):
                raise
            warnings.warn(f"left out: {error}", stacklevel=1)
            continue
        adviser.take(message)
        if is_url(feed) and number == len(feeds):
            try:
                message.check_age(time.time())
            except FeedError as error:
                stale = str(error)
    advice = adviser.advice()
    return advice.withdraw(stale) if stale else advice


def as_table(advice: Advice) -> str:
    rows = [("vehicle", "line", "stop", "hold_s", "speed_kmh")] if advice.advice else []
    rows += [
        (row["vehicle"], row["line"], row["stop"], f"{row['hold_s']:.0f}", f"{row['speed_kmh']:.1f}")
        for row in advice.advice
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<<>>", widths, strict=True))
        for row in rows
    ]
    lines += [f"skipped {row['vehicle']}: {row['reason']}" for row in advice.skipped]
    lines.append(f"{len(advice.advice)} advised, {len(advice.skipped)} skipped")
    # A feed's text must not steer the terminal.
    return "\n".join("".join(char if char.isprintable() else "?" for char in line) for line in lines)
