"""Array sizes, rounded up so that similar inputs share a compiled program."""


def round_up(size: int, least: int = 8) -> int:
    """The next of four sizes per doubling, in steps of at least `least`."""
    step = max(least, 2 ** (max(size, 1).bit_length() - 3))
    return -(-size // step) * step


def step_up(size: int, least: int, most: int, factor: int = 2) -> int:
    """The next of very few sizes, for padding that costs little. Past `most` it would cost memory."""
    while least < size:
        least *= factor
    return least if least <= most else round_up(size)
