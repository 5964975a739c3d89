"""Theory spectra from cosmological parameters, through CAMB."""

import math
from importlib.util import find_spec

from lensing_core.errors import InputError
from lensing_core.model.spectra.theory import EE, TE, TT, USUAL_TENSOR_PIVOT, Theory
from lensing_core.sky.grid import Array

SCALAR_PIVOT = 0.05
RELIABLE_TENSOR_ELL = 1500
LENSING_ACCURACY = 2  # CAMB's lens_potential_accuracy. With 1, φφ is 0.8% off at L = 1000.
PLANCK_2015 = {
    "H0": 67.31,
    "ombh2": 0.02222,
    "omch2": 0.1197,
    "mnu": 0.06,
    "tau": 0.055,
    "As": 1.880e-9 * math.exp(2 * 0.055),
    "ns": 0.9655,
}


def require_camb() -> None:
    if not find_spec("camb"):
        raise InputError("theory.camb needs CAMB. Install it with `pip install camb`.")


def without_numerical_noise(tensor: Array) -> Array:
    """CAMB's tensor TT turns to noise, even negative, on small scales. There it follows EE."""
    out, last = tensor.copy(), slice(2 * RELIABLE_TENSOR_ELL // 3, RELIABLE_TENSOR_ELL)
    for row in (TT, TE):
        ratio = tensor[row, last].sum() / tensor[EE, last].sum()
        out[row, RELIABLE_TENSOR_ELL:] = ratio * tensor[EE, RELIABLE_TENSOR_ELL:]
    return out


def camb_theory(ell_max: int, accuracy: int, *, As: float, ns: float, **cosmology: float) -> Theory:
    """Return CAMB's spectra to `ell_max`, for the scalar power `As` and its tilt `ns`.

    `accuracy` is CAMB's `lens_potential_accuracy`. The tensor spectrum is flat.
    """
    require_camb()
    import camb

    try:
        parameters = camb.set_params(
            **cosmology, lmax=ell_max + 1000, lens_potential_accuracy=accuracy
        )
        # With two pivots, CAMB's default r refers to the scalar power at the tensor pivot.
        parameters.InitPower.set_params(
            As=As, ns=ns, r=1, nt=0, pivot_scalar=SCALAR_PIVOT, pivot_tensor=USUAL_TENSOR_PIVOT
        )
        parameters.WantTensors = True
        parameters.max_l_tensor = ell_max
        parameters.max_eta_k_tensor = 2.0 * ell_max
        results = camb.get_results(parameters)
        spectra = results.get_cmb_power_spectra(lmax=ell_max, CMB_unit="muK", raw_cl=True)
    except (camb.CAMBError, camb.CAMBValueError, camb.CAMBFortranError) as error:
        raise InputError(f"theory.camb: CAMB refuses these parameters: {error}") from None
    return Theory(
        unlensed=spectra["unlensed_scalar"].T,
        potential=spectra["lens_potential"][:, 0],
        tensor=without_numerical_noise(spectra["tensor"].T),
        lensed=spectra["lensed_scalar"].T,
    )
