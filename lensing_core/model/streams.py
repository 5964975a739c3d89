"""Random numbers. A draw depends on the seed, its purpose and its index, and on nothing else."""

from enum import IntEnum

import numpy as np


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


def generator(seed: int, stream: Stream, *index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *index)))
