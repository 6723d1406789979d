"""The size of the Earth, taken as a sphere."""

import math

RADIUS_M = 6_371_000
METRES_PER_DEGREE = float(round(RADIUS_M * math.pi / 180))
"""Of latitude, to the metre. A degree of longitude is shorter by the latitude's cosine."""
KM_PER_DEGREE = METRES_PER_DEGREE / 1000
