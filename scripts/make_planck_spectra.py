"""Write the embedded Planck 2015 spectra: `python scripts/make_planck_spectra.py` (needs CAMB).

The parameters are the posterior means of Planck 2015 TT+lowP, with τ from the 2016 HFI
large-scale polarization. A_s follows τ so that A_s exp(−2τ) keeps its measured value.
"""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from lensing_core.model.spectra.boltzmann import PLANCK_2015, camb_theory

ELL_MAX = 16000  # 1′ pixels have modes up to ℓ = 15274
TARGET = Path(__file__).parents[1] / "lensing_core/model/spectra/data/planck2015.npz"

if __name__ == "__main__":
    tables = asdict(camb_theory(ELL_MAX, 6, **PLANCK_2015))
    np.savez_compressed(TARGET, **{name: t.astype(np.float32) for name, t in tables.items()})
