"""Whole numbers of passengers from uniform draws, with usable gradients.

Each count inverts its distribution function, so that two controllers which meet the same draw meet
nearly the same passengers. A whole number has no derivative; it borrows that of a normal variable with
the same mean and variance, which is right on average for costs that are locally quadratic.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.special import erfinv
from jaxtyping import Array, ArrayLike, Float

from transitjax.numerics.kernels import along_days, computed_once
from transitjax.numerics.smooth import ratio, with_gradient_of
from transitjax.numerics.vectors import running_totals

# While zero is as likely as under a Poisson law of this mean, the distribution is summed, over this many terms.
_SMALL_MEAN = 5.0
_TERMS = 20


class Draw(NamedTuple):
    uniform: Array
    random: Array
    """False makes every count equal its mean: a day without noise."""


def normal(uniform: Array) -> Array:
    return 2**0.5 * erfinv(2 * uniform - 1)


@functools.partial(jax.jit, static_argnames="long_tail", inline=True)
def _quantile(mean: Array, dispersion: Array, uniform: Array, long_tail: bool = False) -> Array:
    """Binomial, Poisson or negative binomial, as variance / mean is below, at or above 1."""
    mean, dispersion = along_days((mean, dispersion))
    excess = dispersion - 1
    log_ratio = jnp.where(jnp.abs(excess) < 1e-3, 1 - excess / 2, jnp.log(dispersion) / excess)
    # Panjer's recursion: P(k) = P(k - 1) (a + b / k).
    a = excess / dispersion
    b = mean / dispersion - a
    mass = below = jnp.exp(-mean * log_ratio)
    small = jnp.zeros_like(mean)
    for k in range(1, _TERMS + 1):
        small = jnp.where(uniform > below, k, small)
        mass, beyond = mass * (a + b * (1 / k)), 1 - below
        below = below + mass
    if long_tail:
        # Past the terms, a geometric count with the tail's exact mean.
        beyond = jnp.maximum(beyond, 1e-6)
        more = jnp.clip(mean + dispersion * _TERMS * mass / beyond - _TERMS, 1e-3, 1e3)
        small += jnp.floor(jnp.maximum(jnp.log(beyond / (1 - uniform)), 0) / jnp.log1p(1 / more))
    # Cornish-Fisher, less the variance that its skew term and the rounding add.
    z, skew = normal(uniform), (2 * dispersion - 1) / 6
    spread = jnp.sqrt(jnp.maximum(mean * dispersion - 1 / 12 - 2 * skew**2, 0))
    large = jnp.maximum(jnp.round(mean + spread * z + skew * (z * z - 1)), 0)
    return computed_once(jnp.where(mean * jnp.minimum(log_ratio, 1) < _SMALL_MEAN, small, large))


def _reparameterised(count: Array, mean: Array, variance: Array, draw: Draw) -> Array:
    count = jnp.where(draw.random, count, mean)
    # The constant tames the gradient of a rare passenger in a tiny gap.
    return with_gradient_of(count, mean + stop_gradient((count - mean) / (2 * variance + 0.02)) * variance)


def arrivals(mean: Array, draw: Draw, dispersion: ArrayLike | None = None) -> Array:
    """A Poisson count, or a negative binomial one with variance `dispersion * mean`."""
    spread = jnp.asarray(1.0 if dispersion is None else dispersion)
    count = _quantile(stop_gradient(mean), stop_gradient(spread), draw.uniform, long_tail=dispersion is not None)
    return _reparameterised(count, mean, mean * spread, draw)


def some_of(total: Array, mean: Array, draw: Draw) -> Array:
    """A binomial count out of `total`."""
    mean = with_gradient_of(jnp.clip(mean, 0, total), mean)
    share = ratio(mean, total)
    n, p = stop_gradient((total, share))
    # Draw the rarer outcome, which keeps the sum short and well conditioned.
    flip = p > 0.5
    rare = jnp.where(flip, 1 - p, p)
    count = jnp.minimum(_quantile(n * rare, 1 - rare, jnp.where(flip, 1 - draw.uniform, draw.uniform)), n)
    return _reparameterised(jnp.where(flip, n - count, count), mean, mean * (1 - share), draw)


def rounded(value: Array, draw: Draw) -> Array:
    """Up or down to a whole number, with the same mean."""
    return with_gradient_of(jnp.where(draw.random, jnp.floor(value + draw.uniform), value), value)


def apportion(number: Array, weights: Float[Array, " part"], draw: Draw) -> Float[Array, " part"]:
    """A whole number split into whole numbers, each within one of its share and right on average."""
    if len(weights) == 1:
        return number[None]
    running = running_totals(weights)
    so_far = rounded(number * ratio(running, running[-1], 1.0), draw)
    so_far = along_days(jnp.where((so_far > number) | (running >= running[-1]), number, so_far))
    return along_days(so_far - jnp.pad(so_far[:-1], (1, 0)))
