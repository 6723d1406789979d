"""Common random numbers: a day's draws are indexed by trip and stop, whatever a controller does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from transitjax.errors import InputError
from transitjax.numerics.smooth import computed_once
from transitjax.passengers.counts import Draw, normal
from transitjax.passengers.stop_visit import Draws


class VisitNoise(NamedTuple):
    passengers: Draws
    running: Array
    """Standard normal, as is `dispatch`; zero on a day without noise."""
    dispatch: Array
    obedience: Array
    """Uniform. An order is followed if this is below the compliance."""


_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


@jax.jit
def threefry(key: tuple[Array, Array], number: Array) -> tuple[Array, Array]:
    """Threefry-2x32 of (0, number), by Salmon et al. (2011). JAX's own is a loop, and slower."""
    keys = *key, key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA)
    first, second = keys[0], number + keys[1]
    for turn in range(1, 6):
        for bits in _ROTATIONS[1 - turn % 2]:
            first += second
            second = first ^ (second << bits | second >> 32 - bits)
        first, second = first + keys[turn % 3], second + keys[(turn + 1) % 3] + turn
    return first, second


def _word(first: Array, second: Array, number: Array) -> Array:
    return computed_once(jnp.bitwise_xor(*threefry((first, second), number)))


class Noise(NamedTuple):
    key: UInt32[Array, "2"]
    random: Bool[Array, ""]

    def bits(self, visit: Array) -> list[Array]:
        """The visit's four words of the key's Threefry stream. Hashing them costs less than looking them up."""
        return [_word(self.key[0], self.key[1], 4 * visit.astype(jnp.uint32) + i) for i in range(4)]

    def at(self, visit: Array) -> VisitNoise:
        """From eight 16-bit uniforms: fine enough for 4.3 standard deviations, at half the cost of 32."""
        halves = [half for word in self.bits(visit) for half in (word & 0xFFFF, word >> 16)]
        uniforms = [(half.astype(jnp.int32).astype(float) + 0.5) / 2**16 for half in halves]
        # Sharing people out among queues only rounds, for which the low byte of another draw is fine enough.
        low_bytes = [((half & 0xFF).astype(jnp.int32).astype(float) + 0.5) / 2**8 for half in halves[1:3]]
        return VisitNoise(
            passengers=Draws(*(Draw(uniform, self.random) for uniform in uniforms[:5] + low_bytes)),
            running=jnp.where(self.random, normal(uniforms[5]), 0),
            dispatch=jnp.where(self.random, normal(uniforms[6]), 0),
            obedience=uniforms[7],
        )

    def attendance(self, vehicle: Array) -> Array:
        """A uniform for each vehicle, from a part of the stream that no visit reaches. Just under 1 without noise."""
        word = _word(self.key[0], self.key[1], vehicle.astype(jnp.uint32) | jnp.uint32(2**31))
        return jnp.where(self.random, (word >> 8).astype(jnp.int32).astype(float) / 2**24, 1 - 2**-24)

    def willingness(self, vehicle: Array) -> Array:
        """Another, independent of that one."""
        return self.attendance(vehicle + 2**30)


def draw_noise(seed: Array, replication: Array, random: Array) -> Noise:
    """From the key that `jax.random.fold_in(jax.random.key(seed), replication)` gives."""
    zero, seed, replication = (jnp.asarray(number).astype(jnp.uint32) for number in (0, seed, replication))
    return Noise(computed_once(jnp.stack(threefry((zero, seed), replication))), random)


def noise_of(key: Array) -> Noise:
    """From a key of any kind."""
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise InputError("the key is an array of keys; give one, and map over several with jax.vmap")
    return Noise(words if len(words) == 2 else jax.random.bits(key, (2,), jnp.uint32), jnp.asarray(True))


def lognormal(mean: Float[Array, ""], sd: Float[Array, ""], noise: Noise, z: Array) -> Array:
    """With this mean and sd, so that a speed order moves the mean and keeps the variance."""
    cv = jnp.where(noise.random, sd / mean, 0)
    some = cv > 1e-3
    sigma = jnp.where(some, jnp.sqrt(jnp.log1p(jnp.where(some, cv, 1) ** 2)), cv)
    return mean * jnp.exp(sigma * (z - sigma / 2))
