"""Products with a large sparse matrix, which is read once for a whole batch of vectors."""

from dataclasses import dataclass

import numpy as np

from lensing_core.compute.arrays import Array
from lensing_core.compute.compiled import Kernel


@Kernel
def _product(vectors: Array, values: Array, columns: Array, starts: Array, out: Array) -> None:
    for row in range(len(out)):
        total = out[row]
        for entry in range(starts[row], starts[row + 1]):
            value, source = values[entry], vectors[columns[entry]]
            for k in range(len(total)):
                total[k] += value * source[k]


@Kernel
def _transposed(vectors: Array, values: Array, columns: Array, starts: Array, out: Array) -> None:
    for row in range(len(vectors)):
        source = vectors[row]
        for entry in range(starts[row], starts[row + 1]):
            value, total = values[entry], out[columns[entry]]
            for k in range(len(total)):
                total[k] += value * source[k]


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """A square matrix by rows: row i has the `values` and `columns` from `starts[i]` on.

    They are float32, int32 and int64, and may be mapped from files. SciPy would copy them for a
    product in float64, or beside 64-bit `starts`.
    """

    values: Array
    columns: Array
    starts: Array

    def times(self, vectors: Array, transposed: bool = False) -> Array:
        """Return it, or else it `transposed`, times each of the `vectors` `[batch, ...]`."""
        side_by_side = np.ascontiguousarray(vectors.reshape(len(vectors), -1).T)
        if len(side_by_side) != len(self.starts) - 1:
            raise ValueError(f"Vectors {vectors.shape} do not fit {len(self.starts) - 1} rows.")
        out, kernel = np.zeros_like(side_by_side), _transposed if transposed else _product
        kernel(side_by_side, *map(np.asarray, (self.values, self.columns, self.starts)), out)
        return np.ascontiguousarray(out.T).reshape(vectors.shape)
