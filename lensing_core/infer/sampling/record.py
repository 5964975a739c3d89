"""What a chain keeps of its draws: every parameter, but of the maps only sums and a few samples."""

from dataclasses import dataclass, field

import numpy as np

from lensing_core.sky.grid import Array

MOST_SAMPLES = 4


@dataclass
class Record:
    """Maps are `[κ and, with polarization, unlensed B; y, x]`.

    Attributes
    ----------
    rows
        For each draw: the gradients and the rejections so far, and then the parameters.
    sums
        Of the maps and of their squares.
    samples
        The maps of every `spacing`-th draw. When they grow too many, every other one goes.
    """

    rows: list[Array] = field(default_factory=list)
    sums: Array = field(default_factory=lambda: np.zeros(()))
    samples: list[Array] = field(default_factory=list)
    spacing: int = 1

    def add(self, row: Array, maps: Array) -> None:
        self.rows.append(row)
        self.sums = self.sums + np.array([maps, maps**2], float)
        if len(self.rows) % self.spacing == 0:
            self.samples.append(maps.astype(np.float32))
        if len(self.samples) > MOST_SAMPLES:
            self.samples, self.spacing = self.samples[1::2], 2 * self.spacing


def pooled_maps(records: list[Record]) -> dict[str, Array]:
    """Return each map's mean and standard deviation over the chains' `records`, and samples."""
    mean, square = np.sum([r.sums for r in records], axis=0) / sum(len(r.rows) for r in records)
    spread = np.sqrt(np.maximum(square - mean**2, 0))
    samples = np.array([sample for record in records for sample in record.samples]).swapaxes(0, 1)
    out: dict[str, Array] = {}
    for k, name in enumerate(("kappa", "unlensed_b")[: len(mean)]):
        out |= {f"{name}_mean": mean[k], f"{name}_sd": spread[k], f"{name}_samples": samples[k]}
    return out
