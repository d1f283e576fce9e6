"""Normal numbers addressed by seed, path and step.

A path's numbers depend on nothing else, so chunks, devices and machines can share the work in any way.
"""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
# Salmon et al. (2011) find that Threefry-2x32 passes BigCrush from 13 rounds.
_ROUNDS = 13


class Stream(enum.IntEnum):
    """Independent families of paths under one seed."""

    VALUE = 0
    FIT = 1
    NESTED = 2


class Noise(eqx.Module):
    """The random numbers of one path, or of an array of paths."""

    key: UInt32[Array, " 2"]
    path: UInt32[Array, " *path"]
    antithetic: bool = eqx.field(static=True, default=False)

    def normal(self, draw: ArrayLike, size: int) -> Float[Array, "size *path"]:
        """The `draw`-th vector of `size` standard normal numbers. Draw 0 starts a path and draw t + 1 is step t."""
        index = jnp.asarray(draw).astype(jnp.uint32) * np.uint32(size) + jnp.arange(size, dtype=jnp.uint32)
        path = self.path >> 1 if self.antithetic else self.path
        first, second = threefry(self.key, path[None], index.reshape(size, *[1] * path.ndim))
        normal = _normal_from_bits(first, second)
        return jnp.where(self.path & 1 == 1, -normal, normal) if self.antithetic else normal


def seed_key(seed: ArrayLike, stream: Stream = Stream.VALUE) -> UInt32[Array, " 2"]:
    whole = np.uint32(seed) if isinstance(seed, int) else seed
    return jnp.stack([jnp.asarray(whole).astype(jnp.uint32), jnp.asarray(stream, jnp.uint32)])


def threefry(key: Array, first: Array, second: Array, rounds: int = _ROUNDS) -> tuple[Array, Array]:
    """Threefry-2x32, unrolled: JAX's own is a loop on the CPU, which neither fuses nor stays in registers."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    first, second = first + keys[0], second + keys[1]
    for done in range(1, rounds + 1):
        rotation = _ROTATIONS[(done - 1) % 8]
        first = first + second
        second = ((second << rotation) | (second >> (32 - rotation))) ^ first
        if done % 4 == 0:
            injection = done // 4
            first, second = first + keys[injection % 3], second + keys[(injection + 1) % 3] + np.uint32(injection)
    return first, second


def _normal_from_bits(first: Array, second: Array) -> Array:
    """Both precisions read the same leading bits, so they simulate the same paths but for rounding."""
    dtype = jnp.result_type(float)
    signed = jax.lax.bitcast_convert_type(second, jnp.int32)
    if dtype == jnp.float32:
        # An odd integer below 2**24 is exact in float32, so the uniform never rounds to 1.
        uniform = ((signed >> 7) | 1).astype(dtype) * 2.0**-24
    else:
        uniform = (signed.astype(dtype) + ((first >> 12).astype(dtype) + 0.5) * 2.0**-20) * 2.0**-31
    return jax.lax.erf_inv(uniform) * 2**0.5
