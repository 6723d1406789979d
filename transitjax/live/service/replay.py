"""Advice for the last of a series of messages, and its table."""

import asyncio
import datetime as dt
import time
import warnings
from collections.abc import Sequence

from transitjax.errors import InputError
from transitjax.live.advice.adviser import Advice, Adviser
from transitjax.live.feed.message import FeedError, Message, read_message
from transitjax.live.feed.source import Address, is_url, key_header, read_file
from transitjax.live.tracking.assignment import LONGEST_LAYOVER_S
from transitjax.live.tracking.recording import Recorder, unseen_in_words

# No order is shown further ahead than the longest layover.
_REMEMBERED_S = LONGEST_LAYOVER_S


def advise(adviser: Adviser, feeds: Sequence[str], recorder: Recorder | None = None) -> Advice:
    """A file may be a recording, so its own time is the present. A URL answers to the clock.

    Earlier messages are advised on too, unseen, since an order that was given then still stands.
    """
    last = _read(feeds[-1], len(feeds) * (len(feeds) > 1)) if not is_url(feeds[-1]) else None
    for number, feed in enumerate(feeds, 1):
        try:
            message = last if last and number == len(feeds) else _read(feed, number * (len(feeds) > 1))
        except FeedError as error:
            if number == len(feeds):
                raise
            warnings.warn(f"left out: {error}", stacklevel=1)
            continue
        # Two feeds' messages of one time are one moment.
        if message.time > adviser.tracker.now > (last or message).time - _REMEMBERED_S:
            adviser.advice()
        adviser.take(message)
        try:
            if recorder:
                recorder.write(adviser.tracker.visits)
        except OSError as error:
            raise InputError(f"stop visits cannot be recorded ({error.strerror}); free some space") from None
    if recorder and (unseen := unseen_in_words(adviser.tracker.unseen_visits)):
        warnings.warn(unseen, stacklevel=1)
    if shortcoming := adviser.tracker.timetable.shortcoming():
        warnings.warn(shortcoming, stacklevel=1)
    if not is_url(feeds[-1]):
        return adviser.advice()
    try:
        message.check_age(clock := time.time())
    except FeedError as error:
        return adviser.advice().withdraw(str(error))
    return adviser.advice(clock)


def _read(feed: str, number: int) -> Message:
    if not is_url(feed):
        return read_message(read_file(feed), feed)
    address = Address(feed, key_header(), number=number)
    return read_message(asyncio.run(address.fetch()), address.name)


def as_table(advice: Advice, zone: dt.tzinfo) -> str:
    rows = [("vehicle", "line", "stop", "hold_s", "speed_kmh", "depart_at", "reason")] if advice.advice else []
    for row in advice.advice:
        numbers = f"{row['hold_s']:.0f}", f"{row['speed_kmh']:.1f}"
        leaves = f"{dt.datetime.fromtimestamp(row['depart_at'], zone):%H:%M:%S}"
        rows.append((row["vehicle"], row["line"], row["stop"], *numbers, leaves, row["reason"]))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<<>>><", widths, strict=True)).rstrip()
        for row in rows
    ]
    lines += [f"skipped {row['vehicle']}: {row['reason']}" for row in advice.skipped]
    lines.append(f"{len(advice.advice)} advised, {len(advice.skipped)} skipped")
    # A feed's text must not steer the terminal.
    return "\n".join("".join(char if char.isprintable() else "?" for char in line) for line in lines)
