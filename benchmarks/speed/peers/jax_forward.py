"""The stochastic heat equation in JAX: a scan over the steps, mapped over a block of samples."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.speed.peers.heat import (
    DT,
    MASS,
    NOISE,
    POINTS,
    START,
    STEPS,
    SYSTEM,
    WEIGHTS,
    H,
    rock_stages,
)

jax.config.update("jax_enable_x64", True)
# Few enough to stay in cache.
BLOCK = 100

Step = Callable[[jax.Array, jax.Array], jax.Array]


def _mean_norm(
    step: Step, norm: Callable[[jax.Array], jax.Array], samples: int
) -> Callable[[], float]:
    def sample(key: jax.Array) -> jax.Array:
        def advance(u: jax.Array, n: jax.Array) -> tuple[jax.Array, None]:
            return step(u, jax.random.normal(jax.random.fold_in(key, n), u.shape)), None

        return norm(jax.lax.scan(advance, jnp.array(START[1:-1]), jnp.arange(STEPS))[0])

    block = jax.jit(jax.vmap(sample))
    keys = list(jax.random.split(jax.random.key(1), (samples // BLOCK, BLOCK)))
    return lambda: float(np.mean([np.asarray(block(each)) for each in keys]))


def implicit_euler(samples: int) -> Callable[[], float]:
    """Return what gives the mean squared norm at T. A dense inverse beats its banded solver."""
    inverse, hats = np.linalg.inv(SYSTEM), np.array([1 - POINTS, POINTS])
    own, left = (part[1:-1] for part in NOISE)

    def step(u: jax.Array, normals: jax.Array) -> jax.Array:
        whole = jnp.pad(u, 1)
        values = hats[0, :, None] * whole[:-1] + hats[1, :, None] * whole[1:]
        # As a product, lest XLA compute the sine once for each end of a cell.
        ends = (H * WEIGHTS * hats) @ (values - DT * (values + jnp.sin(values)))
        return inverse @ (ends[0, 1:] + ends[1, :-1] + own * normals + left * jnp.roll(normals, 1))

    return _mean_norm(step, lambda u: u @ MASS @ u, samples)


def sk_rock(samples: int, stages: int) -> Callable[[], float]:
    """Return the same, for the lumped mass."""
    weights = rock_stages(stages)

    def step(u: jax.Array, normals: jax.Array) -> jax.Array:
        g = (DT / H) ** 0.5 * normals - DT * (u + jnp.sin(u))

        def stage(
            last: tuple[jax.Array, ...], row: jax.Array
        ) -> tuple[tuple[jax.Array, ...], None]:
            (before, now), (a, b, c, d, e) = last, row
            v = jnp.pad(now + d * g, 1)
            laplacian = (v[2:] - 2 * v[1:-1] + v[:-2]) / H**2
            return (now, a * DT * laplacian + b * now + c * before + e * g), None

        # A scan, since XLA fuses unrolled stages into something several times slower.
        return jax.lax.scan(stage, (u, u), weights)[0][1]

    return _mean_norm(step, lambda u: H * u @ u, samples)
