"""The results of a run, from its folder alone."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

from lensing_core import store
from lensing_core.api.quiet import without_warnings
from lensing_core.campaign import blinding, layout
from lensing_core.campaign.findings import Verdict
from lensing_core.campaign.state import recall
from lensing_core.errors import InputError
from lensing_core.infer.estimator.band_powers import BandPowers
from lensing_core.report.numbers import to_its_error, with_error
from lensing_core.sky import padding
from lensing_core.sky.grid import Array

JOINT = ("large_scales", "parameters")  # the first that has a parameter gives it
SUMMARIES = (*JOINT, "r_posterior", "sampling")
MARKS = {True: "OK", False: "Check", None: "Open"}


@dataclass(frozen=True)
class Estimate:
    """One parameter of a run.

    Attributes
    ----------
    value, sigma
        The value is None while a blind run withholds it, and σ is then that at the config's r.
    source
        The section of the config that asked for it.
    sigma_error, monte_carlo_error
        The uncertainty of σ, and what the finite number of simulations adds to σ.
    upper_limit
        For r: at 95%, on r ≥ 0.
    """

    value: float | None
    sigma: float | None
    source: str
    sigma_error: float | None = None
    monte_carlo_error: float | None = None
    upper_limit: float | None = None

    def __str__(self) -> str:
        if self.value is None:
            return f"withheld, with σ ≈ {self.sigma:.2g}" if self.sigma else "withheld"
        text, limit = with_error(self.value, self.sigma), self.upper_limit
        return f"{text} (< {to_its_error(limit, self.sigma)} at 95%)" if limit else text


def _estimates_in(found: dict[str, Any], source: str) -> dict[str, Estimate]:
    if source == "sampling":
        each = ((name, found[name]) for name in found.get("names", ()))
        return {
            name: Estimate(one["mean"], one["sd"], source, upper_limit=one.get("upper_limit"))
            for name, one in each
        }
    if source == "r_posterior":
        others = {key: found.get(key) for key in ("monte_carlo_error", "upper_limit")}
        return {"r": Estimate(found.get("estimate"), found.get("sigma"), source, **others)}
    estimates, lacking = {}, [None] * len(found["names"])
    for row, name in enumerate(found["names"]):
        others = {key: found.get(key, lacking)[row] for key in ("sigma_error", "monte_carlo_error")}
        others["upper_limit"] = found.get("upper_limit") if name == "r" else None
        estimates[name] = Estimate(found["estimate"][row], found["sigma"][row], source, **others)
    return estimates


def _from_the_inputs(folder: Path) -> dict[str, Any]:
    """Which results are current follows from the input files."""
    from lensing_core.analyses import analyses_for
    from lensing_core.campaign.run import runs_of
    from lensing_core.report.findings import Findings, record_of

    with without_warnings():
        runs = runs_of(recall(folder), folder, analyses_for)
        return record_of(runs, {name: Findings.of(run) for name, run in runs.items()})


def _record_in(folder: Path) -> dict[str, Any]:
    """What the last report said. An unfinished or an older folder has no such record."""
    config = recall(folder)
    with suppress(InputError):
        return store.read_json(folder / layout.FINDINGS)["runs"]
    try:
        return _from_the_inputs(folder)
    except InputError as error:
        doubt = f"There is no verdict, and these results may be of other settings: {error}"
    record = {}
    for name in ("", *config.parts):
        paths = (folder / layout.part(name)).glob(f"*/{layout.SUMMARY_NAME}")
        found = {"answers": [], "verdicts": [], "missing": [doubt], "tally": "Unknown."}
        record[name] = found | {"summaries": [path.parent.name for path in paths]}
    return record


class Results:
    """What the run in a `folder`, or one `part` of that, has found. `open_run` returns it.

    Attributes
    ----------
    folder
        Where its files lie.
    estimates
        By the parameter's name. The large scales' come before those of the tiles.
    verdicts
        Each check, with its `subject`, its `text`, and whether it is `good`.
    missing
        Sentences on what is not there yet, or cannot be known.
    summaries
        The content of each `summary.json`, by the name of its folder.
    is_blind
        Whether r, `A_lens` and BB are withheld.
    """

    def __init__(self, folder: Path, part: str = "") -> None:
        self._root, self._part, self._record = folder, part, _record_in(folder)
        self.folder, self.is_blind = folder / layout.part(part), blinding.is_blind(folder)
        found = self._record[part]
        self.verdicts = [Verdict(**one) for one in found["verdicts"]]
        self.missing: list[str] = list(found["missing"])
        self.summaries: dict[str, dict[str, Any]] = {}
        for name in found["summaries"]:
            try:
                path = self.folder / name / layout.SUMMARY_NAME
                self.summaries[name] = store.read_json(path, as_shown=True)
            except InputError as error:
                self.missing.append(str(error))
        self.estimates: dict[str, Estimate] = {}
        for source in (source for source in SUMMARIES if source in self.summaries):
            found = _estimates_in(self.summaries[source], source)
            self.estimates |= {n: one for n, one in found.items() if n not in self.estimates}

    @property
    def passed(self) -> bool | None:
        """False if a check has failed, None if results are missing, and else True."""
        if any(verdict.good is False for verdict in self.verdicts):
            return False
        return None if self.missing else True

    @cached_property
    def parts(self) -> dict[str, "Results"]:
        """Those of the config's `parts`, by name."""
        return {name: Results(self._root, name) for name in self._record if name and not self._part}

    def _refuse_while_blind(self, what: str) -> None:
        if self.is_blind:
            raise InputError(f"{what} withheld while the run in {self._root} is blind.")

    def band_powers(self, source: str | None = None) -> BandPowers:
        """Return their `spectra`, `edges`, `ell`, `amplitude`, `covariance` and `windows`.

        Parameters
        ----------
        source
            "large_scales" or "parameters"; left out, the first that has any.
        """
        for name in [source] if source else JOINT:
            names = self.summaries.get(name, {}).get("names", ())
            if any(one == "A_phi" or one.rpartition("_")[2].isdigit() for one in names):
                found = BandPowers(**store.read(self.folder / name / "band_powers.h5").arrays)
                if "BB" in found.spectra:
                    self._refuse_while_blind("Bands of BB are")
                return found
        raise InputError(f"The run in {self.folder} has no finished band powers.")

    def maps(self, patch: int = 0) -> dict[str, Array]:
        """Return those of one flat patch by name, such as "kappa" and "b_template", in µK.

        Parameters
        ----------
        patch
            Its number, or that of a tile. `export` joins all tiles on the sphere.
        """
        from lensing_core.store.export import maps_in

        several = self.folder / layout.patch(patch, 2)
        record = store.read((several if patch or several.exists() else self.folder) / "maximum.h5")
        shape, each = tuple(record.attributes["patch_shape"]), maps_in(record).items()
        return {
            name: padding.crop(maps, shape)
            for name, maps in each
            if not (self.is_blind and blinding.is_withheld_map(name))
        }

    def cleaned_b(self) -> Array:
        """Return the large scales' map of B in µK, as HEALPix rings, with NaN without data."""
        from lensing_core.analyses.large_scales.maps import cleaned_b

        self._refuse_while_blind("The map of B is")
        if "large_scales" not in self.summaries:
            raise InputError(f"The run in {self.folder} has no finished large scales.")
        config = recall(self._root)
        return cleaned_b(config.parts.get(self._part, config), self.folder)

    def export(self, out: str | Path) -> list[Path]:
        """Write its maps as `delens export` does, and return their paths.

        Parameters
        ----------
        out
            A folder. Tiles go onto the pixels of the input map, which must therefore be there.
        """
        from lensing_core.api.exporting import export

        return export(self.folder, Path(out))

    def __repr__(self) -> str:
        lines = [f"{name} = {estimate}" for name, estimate in self.estimates.items()]
        lines += [f"Missing: {line}" for line in self.missing]
        return "\n".join([f"Results in {self.folder}", *lines, self._record[self._part]["tally"]])

    def _repr_html_(self) -> str:
        rows = [(name, str(estimate)) for name, estimate in self.estimates.items()]
        rows += [("Missing", line) for line in self.missing]
        rows += [(MARKS[one.good], f"{one.subject}: {one.text}") for one in self.verdicts]
        cells = '<tr><th>{}</th><td style="text-align: left">{}</td></tr>'
        table = "".join(cells.format(escape(first), escape(second)) for first, second in rows)
        tally = escape(self._record[self._part]["tally"])
        return f"<p><strong>{tally}</strong></p><table>{table}</table>"


def open_run(folder: str | Path) -> Results:
    """Return the results of a run. It needs none of the run's input files.

    Of an unfinished or an older run it gives what is there, and `missing` says what is not.

    Parameters
    ----------
    folder
        As after `--out`.
    """
    return Results(Path(folder))
