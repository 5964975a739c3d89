"""Random numbers that follow from a key, so that any tile can make just those that it needs."""

import numpy as np

from lensing_core.sky.grid import Array

STRIDE = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's, by which to spread out consecutive keys


def hashed(numbers: Array) -> Array:
    """The finalizer of SplitMix64, after which every bit depends on all others."""
    numbers = (numbers ^ (numbers >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    numbers = (numbers ^ (numbers >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return numbers ^ (numbers >> np.uint64(31))


def random_offset(rng: np.random.Generator) -> np.uint64:
    """Return what to add to all keys, to get another set of numbers."""
    return rng.integers(2**64, dtype=np.uint64)


def gaussian_pairs(keys: Array) -> Array:
    """Return a complex number for each key, with unit variance in both parts, by Box and Muller."""
    uniform = (hashed(keys).view(np.uint32).astype(np.float32) + 0.5) / 2**32
    radius = np.sqrt(-2 * np.log(uniform[..., 0::2].copy()))
    angle, out = np.float32(2 * np.pi) * uniform[..., 1::2], np.empty(keys.shape, np.complex64)
    out.real, out.imag = radius * np.cos(angle), radius * np.sin(angle)
    return out
