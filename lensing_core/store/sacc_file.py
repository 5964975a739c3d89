"""Band powers, their windows and their covariance in the SACC format."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import sacc

from lensing_core.infer.estimator.band_powers import BandPowers
from lensing_core.sky.grid import divide
from lensing_core.store.files import FORMAT_VERSION
from lensing_core.version import __version__

# The tracer's name, its quantity and spin, and the data type.
TRACERS = {
    "phi": ("kappa", "cmb_convergence", 0, "cl_00"),
    "EE": ("unlensed_P", "cmb_polarization", 2, "cl_ee"),
    "BB": ("unlensed_P", "cmb_polarization", 2, "cl_bb"),
    "TT": ("unlensed_T", "cmb_temperature", 0, "cl_00"),
}


def sacc_bytes(
    found: BandPowers,
    others: Mapping[str, tuple[float, float]],
    definition_of_r: Mapping[str, float | None],
) -> bytes:
    """Return the FITS file of the bands that were `found`.

    Its values are plain C_ℓ, of κ or in µK², and are Σ window × C_ℓ. Each window sums to one, so it
    makes no difference whether a reader normalizes them. The estimate and σ of the `others` among
    the parameters, by name, go into the metadata, and so does the `definition_of_r`.
    """
    ell, spectra = np.arange(found.theory.shape[1]), np.array(found.spectra)
    theory = found.theory * np.where(spectra[:, None] == "phi", (ell * (ell + 1) / 2) ** 2, 1)
    relative = found.windows * (theory > 0)
    level = 1 / divide(relative, theory).sum(axis=1)
    values = level * (found.amplitude - 1 - found.offset + relative.sum(axis=1))
    windows = level[:, None] * divide(relative, theory)

    data, order = sacc.Sacc(), []
    for spectrum in dict.fromkeys(found.spectra):
        name, quantity, spin, data_type = TRACERS[spectrum]
        (rows,) = np.nonzero(spectra == spectrum)
        if name not in data.tracers:
            data.add_tracer(
                "Map", name, quantity=quantity, spin=spin, ell=ell, beam=np.ones(len(ell))
            )
        window = sacc.BandpowerWindow(ell, windows[rows].T)
        data.add_ell_cl(data_type, name, name, found.ell[rows], values[rows], window=window)
        order += list(rows)
    data.add_covariance((found.covariance * np.outer(level, level))[np.ix_(order, order)])
    data.metadata.update(
        creator=f"lensing-core {__version__}",
        format_version=FORMAT_VERSION,
        simulations=int(found.simulations),
    )
    for name, value in definition_of_r.items():
        data.metadata[name] = "unknown" if value is None else value
    for name, (estimate, sigma) in others.items():
        data.metadata.update({f"estimate_{name}": float(estimate), f"sigma_{name}": float(sigma)})
    with tempfile.TemporaryDirectory() as folder:  # sacc writes to named files only
        data.save_fits(str(path := Path(folder, "bands.fits")))
        return path.read_bytes()
