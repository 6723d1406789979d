"""The one exception that bad input raises."""


class InputError(Exception):
    """Something a user gave us is wrong. The message names the place, the fault and the remedy."""
