"""Random numbers. A draw depends on the seed, its purpose and its index, and on nothing else."""

from enum import IntEnum

import numpy as np

from lensing_core.sky import checks

BEYOND_ALL_CHILDREN = 2**30


class Stream(IntEnum):
    """Stored results depend on these numbers."""

    DATA = 0
    MASK = 1
    FILL_IN = 2
    COOLING = 3
    SCORE = 4
    MEAN_FIELD = 5
    STUDY = 6
    DETERMINANT = 7
    MOCK = 8
    CHECK = 9
    SPLITS = 10
    RANKS = 11
    CHAIN = 12
    SKEW = 13
    TENSOR = 14
    TRACER = 15
    COMPARISON = 16
    SPHERE_DATA = 17
    SPHERE_SCORE = 18
    SPHERE_RESPONSE = 19
    WHOLE = 20
    SPHERE_TEMPLATE = 21
    SPHERE_NOISE = 22


def generator(seed: int, stream: Stream, *index: int) -> np.random.Generator:
    """Return that of a `seed` for one `stream` and, where there are many draws, one `index`."""
    key = (int(stream), *(checks.whole(number, "index", 0) for number in index))
    return np.random.default_rng(
        np.random.SeedSequence(checks.whole(seed, "seed", 0), spawn_key=key)
    )


def beside(rng: np.random.Generator, stream: Stream) -> np.random.Generator:
    """Return a generator that belongs to `rng`, but whose draws leave `rng` as it is."""
    seeds = rng.bit_generator.seed_seq
    assert isinstance(seeds, np.random.SeedSequence)
    key = (*seeds.spawn_key, BEYOND_ALL_CHILDREN + stream)
    return np.random.default_rng(np.random.SeedSequence(seeds.entropy, spawn_key=key))
