"""Write the embedded Planck 2015 spectra: `python scripts/make_planck_spectra.py` (needs CAMB).

The parameters are the posterior means of Planck 2015 TT+lowP, with τ from the 2016 HFI
large-scale polarization. A_s follows τ so that A_s exp(−2τ) keeps its measured value.
"""

from pathlib import Path

import camb
import numpy as np

ELL_MAX = 16000  # 1′ pixels have modes up to ℓ = 15274
TAU = 0.055
PIVOT = 0.05
TENSOR_PIVOT = 0.002
N_S = 0.9655
A_S = 1.880e-9 * np.exp(2 * TAU)
TARGET = Path(__file__).parents[1] / "lensing_core/model/data/planck2015.npz"


def main() -> None:
    parameters = camb.set_params(
        H0=67.31, ombh2=0.02222, omch2=0.1197, mnu=0.06, tau=TAU,
        lmax=ELL_MAX + 1000, lens_potential_accuracy=6,
    )  # fmt: skip
    # With two pivots, CAMB's default r refers to the scalar power at the tensor pivot.
    parameters.InitPower.set_params(
        As=A_S, ns=N_S, r=1, nt=0, pivot_scalar=PIVOT, pivot_tensor=TENSOR_PIVOT
    )
    parameters.WantTensors = True
    parameters.max_l_tensor = ELL_MAX
    parameters.max_eta_k_tensor = 2.0 * ELL_MAX
    results = camb.get_results(parameters)
    spectra = results.get_cmb_power_spectra(lmax=ELL_MAX, CMB_unit="muK", raw_cl=True)
    np.savez_compressed(
        TARGET,
        unlensed=spectra["unlensed_scalar"].T.astype(np.float32),
        tensor=spectra["tensor"].T.astype(np.float32),
        lensed=spectra["lensed_scalar"].T.astype(np.float32),
        potential=spectra["lens_potential"][:, 0].astype(np.float32),
    )


if __name__ == "__main__":
    main()
