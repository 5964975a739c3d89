"""Sums over the files of an ensemble, by Dask."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.campaign.collect import map_files, reduce_files
from lensing_core.sky.grid import Array

NUMBERS = ("chi2", "chi2_data", "chi2_f", "chi2_phi", "converged", "seconds")
SUMMED = ("phi", "gradient", "measures/")


@dataclass
class Sums:
    """Running sums of maps and band powers, and one row of `NUMBERS` per file."""

    totals: dict[str, Array] = field(default_factory=dict)
    rows: list[list[float]] = field(default_factory=list)

    @classmethod
    def of_file(cls, path: Path) -> "Sums":
        record = store.read(path, ["maximum", "quadratic", "truth check"], SUMMED)
        record.arrays.pop("gradient_at_truth", None)  # where a member has it, its check does too
        return cls(record.arrays, [[record.attributes.get(name, np.nan) for name in NUMBERS]])

    @classmethod
    def joined(cls, parts: Iterable["Sums"]) -> "Sums":
        out = cls()
        for part in parts:
            out.totals = {name: out.totals.get(name, 0) + v for name, v in part.totals.items()}
            out.rows += part.rows
        return out

    def means(self) -> dict[str, Array]:
        return {name: total / len(self.rows) for name, total in self.totals.items()}

    def columns(self) -> dict[str, Array]:
        return dict(zip(NUMBERS, np.transpose(self.rows), strict=True))


def sum_files(client: Any, paths: Sequence[Path]) -> Sums:
    return reduce_files(client, paths, Sums.of_file, Sums.joined)


def _overlap(member: Path, checks: dict[str, Path], all_phi: Array, all_gradients: Array) -> float:
    phi = store.read(member, names=["phi"])["phi"]
    gradient = store.read(checks[member.name], names=["gradient"])["gradient"]
    return float(np.vdot(gradient, all_phi - phi) + np.vdot(all_gradients - gradient, phi))


def collect_members(client: Any, members: list[Path], checks: list[Path]) -> dict[str, Array]:
    """Return a column for each of `NUMBERS`, the mean maps and measures, and the exact test's χ².

    `overlaps[i]` is g_i · φ̂_j + g_j · φ̂_i summed over all j ≠ i, where g is the gradient at the
    true φ. It is zero without a mask.
    """
    fits, truths = sum_files(client, members), sum_files(client, checks)
    overlaps = np.zeros(len(members))
    if "gradient" in truths.totals:
        by_name = {m.name: c.absolute() for m, c in zip(members, checks, strict=True)}
        totals = fits.totals["phi"], truths.totals["gradient"]
        overlaps = np.array(map_files(client, _overlap, members, by_name, *totals))
    at_truth = truths.columns()
    return (
        fits.columns()
        | fits.means()
        | {"overlaps": overlaps, "chi2_at_truth": at_truth["chi2"]}
        | {"converged_at_truth": at_truth["converged"]}
    )
