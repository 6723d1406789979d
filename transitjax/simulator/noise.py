"""Common random numbers: a day's draws are indexed by trip and stop, whatever a controller does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from transitjax.model.counts import Draw, normal
from transitjax.model.serve import Draws
from transitjax.scenario.network import Network
from transitjax.scenario.table import take


class VisitNoise(NamedTuple):
    passengers: Draws
    running: Array
    """Standard normal, as is `dispatch`; zero on a day without noise."""
    dispatch: Array
    obedience: Array
    """Uniform. An order is followed if this is below the compliance."""


class Noise(NamedTuple):
    bits: UInt32[Array, "visit 4"]
    """Eight 16-bit uniforms a visit: fine enough for 4.3 standard deviations, at half the cost of 32."""
    random: Bool[Array, ""]

    def at(self, visit: Array) -> VisitNoise:
        bits = take(self.bits, visit)
        halves = [half for i in range(4) for half in (bits[..., i] & 0xFFFF, bits[..., i] >> 16)]
        uniforms = [(half.astype(jnp.int32).astype(float) + 0.5) / 2**16 for half in halves]
        return VisitNoise(
            passengers=Draws(*(Draw(uniform, self.random) for uniform in uniforms[:5])),
            running=jnp.where(self.random, normal(uniforms[5]), 0),
            dispatch=jnp.where(self.random, normal(uniforms[6]), 0),
            obedience=uniforms[7],
        )


def draw_noise(network: Network, seed: Array, replication: Array, random: Array) -> Noise:
    key = jax.random.fold_in(jax.random.key(seed), replication)
    # Element i of this generator's output depends on i alone, so more padding changes no draw.
    with jax.threefry_partitionable(True):
        return Noise(jax.random.bits(key, (4 * network.visits,), jnp.uint32).reshape(-1, 4), random)


def lognormal(mean: Float[Array, ""], sd: Float[Array, ""], noise: Noise, z: Array) -> Array:
    """With this mean and sd, so that a speed order moves the mean and keeps the variance."""
    cv = jnp.where(noise.random, sd / mean, 0)
    some = cv > 1e-3
    sigma = jnp.where(some, jnp.sqrt(jnp.log1p(jnp.where(some, cv, 1) ** 2)), cv)
    return mean * jnp.exp(sigma * (z - sigma / 2))
