"""A likelihood for Cobaya: `likelihood: {lensing_core.cobaya.BandPowers: {run: DIR}}`."""

from pathlib import Path
from typing import Any

from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.campaign.blinding import is_in_a_blind_run
from lensing_core.errors import InputError
from lensing_core.infer.estimator import band_powers
from lensing_core.model.spectra.boltzmann import LENSING_ACCURACY

__all__ = ["BandPowers"]
LEAST_ELL_MAX = (
    4000  # asked for less, CAMB coarsens its grid in k: φφ is up to 0.2% off at L = 1000
)
ACCURACY = "lens_potential_accuracy"
KEYS = {"phi": "pp", "EE": "ee", "TT": "tt", "BB": "bb"}


def _file_in(folder: Path) -> Path:
    """A rerun without bands leaves those of the run before it, so the config must have them."""
    if not (folder / layout.CONFIG).exists():
        return folder / "parameters/band_powers.h5"
    config = store.read_json(folder / layout.CONFIG)["config"]
    for key in ("parameters", "large_scales"):
        if config.get(key) and any(config[key]["bands"].values()):
            return folder / key / "band_powers.h5"
    raise InputError(f"The last run in {folder} has no band powers.")


class BandPowers(Likelihood):
    """The band powers of a run, compared with a theory's φφ and unlensed EE, TT and BB.

    Attributes
    ----------
    run
        The folder of a finished run whose config has `parameters.bands` or else
        `large_scales.bands`; or one `band_powers.h5`, which is all that is read.
    """

    run: str | None = None

    def initialize(self) -> None:
        if not self.run:
            raise LoggedError(self.log, "Give the folder of a finished delens run as `run`.")
        path = Path(self.run).expanduser()
        try:
            path = _file_in(path) if path.is_dir() else path
            self._bands = band_powers.BandPowers(**store.read(path, ["band powers"]).arrays)
            if "BB" in self._bands.spectra and is_in_a_blind_run(path):
                raise LoggedError(self.log, "%s is of a blind run. Unblind that first.", path)
        except InputError as error:
            advice = "`run` must be a finished run whose config has parameters.bands."
            raise LoggedError(self.log, "%s %s", error, advice) from None

    def get_requirements(self) -> dict[str, Any]:
        ell_max, names = self._bands.windows.shape[1] - 1, set(self._bands.spectra)
        wanted: dict[str, Any] = {}
        if "phi" in names:
            wanted["Cl"] = {"pp": max(ell_max, LEAST_ELL_MAX)}
        if unlensed := {KEYS[name]: ell_max for name in names - {"phi"}}:
            wanted["unlensed_Cl"] = unlensed
        return wanted

    def initialize_with_provider(self, provider: Any) -> None:
        """Raise CAMB's accuracy of φφ to that of `theory.camb`. No requirement can ask for it."""
        super().initialize_with_provider(provider)
        if "phi" not in self._bands.spectra:
            return
        settings = getattr(provider.requirement_providers["Cl"], "extra_args", {})
        if settings.get(ACCURACY, LENSING_ACCURACY) < LENSING_ACCURACY:
            self.log.info("Raising CAMB's %s to %d.", ACCURACY, LENSING_ACCURACY)
            settings[ACCURACY] = LENSING_ACCURACY

    def logp(self, **_: Any) -> float:
        spectra = {}
        for name in set(self._bands.spectra):
            tables = self.provider.get_Cl if name == "phi" else self.provider.get_unlensed_Cl
            spectra[name] = tables(ell_factor=False, units="FIRASmuK2")[KEYS[name]]
        return self._bands.log_likelihood(spectra)
