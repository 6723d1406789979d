"""A day's random numbers, each keyed by what it is for: the day, the trip, the stop, the round and the purpose.

So every controller meets the same day, and an edit to a scenario changes no draw of what it leaves alone.
`scenario/arrays/identities.py` says by which names trips and stops are known.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, UInt32

from transitjax.errors import InputError
from transitjax.numerics.kernels import computed_once
from transitjax.passengers.counts import Draw, normal
from transitjax.passengers.stop_visit import PassengerDraws

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
# Stops' keys are below 2**24, so these stand for no stop.
_OF_TRIP, _OF_VEHICLE = 2**24, 2**24 + 1
# A purpose is a number. Passengers' follow the others, and a closing round's follow the first round's.
_RUNNING, _OBEDIENCE, _PASSENGERS = range(3)


@functools.partial(jax.jit, inline=True)
def threefry(key: tuple[Array, Array], count: tuple[Array, Array]) -> tuple[Array, Array]:
    """Threefry-2x32, by Salmon et al. (2011). JAX's own is a loop, and slower."""
    keys = *key, key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA)
    first, second = count[0] + keys[0], count[1] + keys[1]
    for turn in range(1, 6):
        for bits in _ROTATIONS[1 - turn % 2]:
            first += second
            second = first ^ (second << bits | second >> 32 - bits)
        first, second = first + keys[turn % 3], second + keys[(turn + 1) % 3] + turn
    return first, second


@functools.partial(jax.jit, inline=True)
def _uniform(word: Array, purpose: Array) -> Array:
    """One of many independent uniforms from a random word, by a counter and MurmurHash3's last step.

    It has 23 bits, so that a passenger who comes once in a million visits still comes.
    """
    bits = word + (purpose + 1) * jnp.uint32(0x9E3779B9)
    bits = (bits ^ bits >> 16) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ bits >> 13) * jnp.uint32(0xC2B2AE35)
    return ((bits >> 9).astype(jnp.int32).astype(float) + 0.5) / 2**23


def _unsigned(number: ArrayLike) -> Array:
    number = jnp.asarray(number)
    # A float converts much sooner to a signed integer.
    return (number.astype(jnp.int32) if jnp.issubdtype(number.dtype, jnp.floating) else number).astype(jnp.uint32)


class VisitDraws(NamedTuple):
    passengers: PassengerDraws
    running: Array
    """A standard normal, or zero on a day without noise."""
    obedience: Array
    """A uniform. An order is followed if this is below the compliance."""


class Luck(NamedTuple):
    """Decides everything that is random in one day."""

    key: UInt32[Array, "2"]
    random: Bool[Array, ""]
    """False gives every running time and passenger count its mean."""

    @classmethod
    def of_day(cls, seed: ArrayLike, number: ArrayLike, random: ArrayLike = True) -> Self:
        """From the key that `jax.random.fold_in(jax.random.key(seed), number)` gives."""
        zero = jnp.uint32(0)
        key = threefry((zero, _unsigned(seed)), (zero, _unsigned(number)))
        return cls(key=computed_once(jnp.stack(key)), random=jnp.asarray(random))

    @classmethod
    def of_key(cls, key: Array) -> Self:
        """From a JAX key of any kind."""
        words = jax.random.key_data(key)
        if words.ndim != 1:
            raise InputError("the key is an array of keys; give one, and map over several with jax.vmap")
        return cls(key=words if len(words) == 2 else jax.random.bits(key, (2,), jnp.uint32), random=jnp.asarray(True))

    def _word(self, who: Array, where: ArrayLike) -> Array:
        return computed_once(threefry((self.key[0], self.key[1]), (_unsigned(who), _unsigned(where)))[0])

    def at_visit(self, trip_key: Array, stop_key: Array, closing: Array) -> VisitDraws:
        """The running time and the driver's obedience belong to the visit, and so are the same in both its rounds."""
        word, purposes = self._word(trip_key, stop_key), len(PassengerDraws._fields)
        first = _unsigned(_PASSENGERS + purposes * jnp.asarray(closing, jnp.int32))
        return VisitDraws(
            passengers=PassengerDraws(*(Draw(_uniform(word, first + i), self.random) for i in range(purposes))),
            running=jnp.where(self.random, normal(_uniform(word, _unsigned(_RUNNING))), 0),
            obedience=_uniform(word, _unsigned(_OBEDIENCE)),
        )

    def dispatch_error(self, trip_key: Array) -> Array:
        """A standard normal for each trip, or zero on a day without noise."""
        return jnp.where(self.random, normal(_uniform(self._word(trip_key, _OF_TRIP), _unsigned(0))), 0)

    def of_vehicles(self, vehicle_key: Array) -> tuple[Array, Array]:
        """Two uniforms for each vehicle: for whether it runs, and for how willing its driver is."""
        word = self._word(vehicle_key, _OF_VEHICLE)
        return jnp.where(self.random, _uniform(word, _unsigned(0)), 1 - 2**-24), _uniform(word, _unsigned(1))

    def lognormal(self, mean: Float[Array, ""], sd: Float[Array, ""], normal_draw: Array) -> Array:
        """A draw with this mean and sd, so that a speed order moves the mean and keeps the variance."""
        cv = jnp.where(self.random, sd / mean, 0)
        some = cv > 1e-3
        sigma = jnp.where(some, jnp.sqrt(jnp.log1p(jnp.where(some, cv, 1) ** 2)), cv)
        return mean * jnp.exp(sigma * (normal_draw - sigma / 2))
