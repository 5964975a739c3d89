"""r through TOAST's observation matrices, against the exact likelihood of dense matrices.

python -m benchmarks.large_scales.toast FOLDER SAMPLES [equal] [unequal]

SAMPLES is the folder with TOAST's files. Their weights are scaled to 2 µK′ in Q.

The skies are first estimated with the weights of the true r, as one Newton step of the dense
likelihood does. But a run weighs its data for their own r, as that likelihood's maximum does. So
they are estimated again in groups of like r: the middle sky is the data of a run, and the others
are its mocks.
"""

import argparse
from pathlib import Path

import ducc0
import healpy
import numpy as np
from scipy import linalg, optimize, sparse

from benchmarks.large_scales.runs import mocks_of, write_config, write_pixels
from lensing_core import Theory
from lensing_core.sky.grid import Array

TRUE_R, SKIES, GROUPS, NOISE_UK_ARCMIN = 0.01, 50, 3, 2.0
SIMULATIONS = {"equal": 200, "unequal": 1000}  # their mean's error is 0.07σ and 0.03σ


def sky_covariances(nside: int, pixels: Array, fields: str) -> tuple[Array, Array]:
    """Return that of a sky in some nested `pixels`, and that of the B modes of r = 1."""
    top, theory, count = 3 * nside - 1, Theory.planck2015(), len(pixels)
    places = np.transpose(healpy.pix2ang(nside, pixels, nest=True))
    ell, m = healpy.Alm.getlm(top)
    factor = np.where(m, 2**0.5, 1) * healpy.gauss_beam(2 * healpy.nside2resol(nside), top)[ell]

    def harmonics(spin: int) -> Array:
        """`[field, map's entry, real number of a mode]`."""
        components, options = 1 + spin // 2, {"lmax": top, "loc": places, "epsilon": 1e-9}
        each = [
            factor * ducc0.sht.adjoint_synthesis_general(map=unit, spin=spin, **options)
            for unit in np.eye(components * count).reshape(-1, components, count)
        ]
        return np.stack(each, axis=1).view(float)

    def between(first: Array, spectrum: Array, second: Array) -> Array:
        return (first * spectrum[ell].repeat(2)) @ second.T

    tt, ee, bb, te = theory.after_lensing[:, : top + 1] + TRUE_R * theory.tensor[:, : top + 1]
    e, b = harmonics(2)
    sky, tensor = between(e, ee, e) + between(b, bb, b), between(b, theory.tensor[2], b)
    if fields == "QU":
        return sky, tensor
    (t,) = harmonics(0)
    sky = np.block([[between(t, tt, t), between(t, te, e)], [between(e, te, t), sky]])
    return sky, linalg.block_diag(np.zeros((count, count)), tensor)


def _apart(ours: Array, exact: Array, sigma: float) -> str:
    apart = (ours - exact) / sigma
    return f"{np.sqrt(np.mean(apart**2)):.2f}σ rms, and {apart.mean():+.2f}σ on average,"


def compare(folder: Path, samples: Path, name: str) -> None:
    matrix = sparse.load_npz(samples / f"{name}_obs_matrix.npz")
    size, fields = matrix.shape[0] // 3, "TQU" if name == "unequal" else "QU"
    nside, stokes = healpy.npix2nside(size), range(3 - len(fields), 3)
    seen, read = np.flatnonzero(np.diff(matrix.indptr)[:size]), np.unique(matrix.indices % size)
    rows, columns = (np.concatenate([p + k * size for k in stokes]) for p in (seen, read))
    matrix = matrix[rows][:, columns].toarray()
    weights = healpy.read_map(samples / f"{name}_filtered_invcov.fits", None, nest=True)
    weights *= (healpy.nside2resol(nside, True) / NOISE_UK_ARCMIN) ** 2 / np.median(
        weights[3, seen]
    )
    healpy.write_map(
        folder / "weights.fits", weights, nest=True, coord="C", column_units="uK^-2", overwrite=True
    )
    entry = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
    dense = np.block([[np.diag(weights[entry[i, j], seen]) for j in stokes] for i in stokes])
    noise = matrix[:, np.isin(columns, rows)] @ np.linalg.inv(dense)
    sky, tensor = (matrix @ c @ matrix.T for c in sky_covariances(nside, read, fields))

    # Modes that are white at the true r, and in each of which the tensor modes have one power.
    sizes, axes = np.linalg.eigh(sky + (noise + noise.T) / 2)
    kept = sizes > 1e-13 * sizes.max()
    whiten = axes[:, kept] / np.sqrt(sizes[kept])
    powers, turn = np.linalg.eigh(whiten.T @ tensor @ whiten)
    white = np.random.default_rng(34).standard_normal((SKIES, kept.sum()))
    for k, maps in enumerate(white @ turn.T @ (axes[:, kept] * np.sqrt(sizes[kept])).T):
        write_pixels(
            folder / f"skies/{k:03d}.fits", nside, seen, maps.reshape(-1, len(seen)), "NESTED"
        )

    def most_likely(modes: Array) -> float:
        def slope(r: float) -> float:
            variance = 1 + (r - TRUE_R) * powers
            return float(np.sum(powers * (modes**2 - variance) / variance**2))

        return optimize.brentq(slope, TRUE_R - 0.999 / powers.max(), 1.0)

    sigma = np.sqrt(2 / np.sum(powers**2))
    exact = {"maximum": np.array([most_likely(modes) for modes in white])}
    exact["one step"] = TRUE_R + (white**2 - 1) @ powers / np.sum(powers**2)
    data = (np.random.default_rng(0).standard_normal(kept.sum()) * np.sqrt(sizes[kept])) @ axes[
        :, kept
    ].T
    write_pixels(folder / "data.fits", nside, seen, data.reshape(-1, len(seen)), "NESTED")
    instrument = {
        "inverse_variance_file": "weights.fits",
        "beam_fwhm_arcmin": 2 * healpy.nside2resol(nside, True),
        "pixel_window": False,
        "observation_matrix": {"file": samples / f"{name}_obs_matrix.npz"},
    }
    stage = {"ell_min": 2, "ell_max": 3 * nside, "simulations": SIMULATIONS[name], "iterations": 1}
    settings = {"fields": "QU", "theory": {"r": TRUE_R}, "data": {"file": "data.fits"}}
    config = write_config(
        folder / "run.yaml", settings | {"instrument": instrument, "large_scales": stage}
    )
    found = mocks_of(config, folder / "run", skies := {"": f"{folder}/skies/*.fits"})
    ours, quoted = (np.array(found[f"mock_{key}"])[:, 0] for key in ("estimates", "sigmas"))
    at_the_truth = np.interp(TRUE_R, np.sort(ours), quoted[np.argsort(ours)])
    print(f"{name}: σ(r) = {at_the_truth:.4f} at the true r, and exactly {sigma:.4f}.")
    for kind, values in exact.items():
        print(f"  With the true weights, r is {_apart(ours, values, sigma)} from the dense {kind}.")
    for number, group in enumerate(np.array_split(np.argsort(ours), GROUPS)):
        middle = f"data.file={folder}/skies/{group[len(group) // 2]:03d}.fits"
        own = mocks_of(config, folder / f"own-{number}", skies, middle, "large_scales.iterations=2")
        ours[group] = np.array(own["mock_estimates"])[group, 0]
    print(f"  With its own, it is {_apart(ours, exact['maximum'], sigma)} from the dense maximum.")
    print(f"  A solve takes {found['solver_steps']} steps.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("samples", type=Path)
    parser.add_argument("names", nargs="*", default=["equal", "unequal"])
    arguments = parser.parse_args()
    for name in arguments.names:
        (folder := arguments.folder.absolute() / name).mkdir(parents=True, exist_ok=True)
        compare(folder, arguments.samples.absolute(), name)


if __name__ == "__main__":
    main()
