"""Figures from Manasra and Toledo (2019), under our names for their controllers."""

from typing import NamedTuple


class Minutes(NamedTuple):
    """A row of Table 2 or 4: passenger-minutes in three hours."""

    riding: float
    dwell: float
    waiting: float
    holding: float
    printed_total: float

    def total(self, holding_weight: float) -> float:
        return self.riding + self.dwell + 2 * self.waiting + holding_weight * self.holding


HOURS = 3
SECONDS_PER_SOLVE = 1.25

MINUTES = {
    "none": Minutes(212_531, 41_667, 65_844, 0, 385_887),
    "even-headway": Minutes(212_022, 39_899, 56_798, 14_229, 393_976),
    "mpc": Minutes(211_018, 40_161, 58_547, 2_201, 370_475),
    "mpc-speed": Minutes(211_287, 42_287, 65_381, 0, 384_335),
    "mpc-hold": Minutes(213_313, 40_786, 58_828, 4_318, 380_392),
}

# Table 3: denied passengers; seconds of waiting per boarding, per denied and per transfer; % on time, early and late.
SERVICE = {
    "none": (145, 168, 47, 211, 33, 56, 11),
    "even-headway": (28, 140, 49, 190, 36, 49, 14),
    "mpc": (51, 146, 49, 143, 97, 2, 1),
}
