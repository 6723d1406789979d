"""The one exception that bad input raises."""

import numbers


class InputError(Exception):
    """Something a user gave us is wrong. The message names the place, the fault and the remedy."""


def check_count(name: str, value: object, least: int, most: int) -> None:
    """Refuse anything but a whole number in this range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} is {value!r}; give a whole number from {least:,} to {most:,}")
