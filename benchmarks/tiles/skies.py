"""One footprint of four tiles on many skies, and beside the same footprint fitted whole.

    python -m benchmarks.tiles.skies FOLDER [clean] [whole] [dusty]

Each sky is another part of the deep lenspyx sky, turned rigidly onto the footprint's pixels. So all
share the run's simulations. Each estimate is one step from the true values: it measures the bias
of the scores, and not how the steps converge. FOLDER is that of `benchmarks.tiles.deep`.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ducc0
import healpy
import numpy as np
import yaml
from astropy.io import fits

from benchmarks.bias.dusty_sky import channel_skies, estimate
from benchmarks.bias.real_sky import centres
from benchmarks.common.footprints import TRUE_R, deep_truth, ragged_mask
from benchmarks.common.full_sky import white_noise
from lensing_core.analyses import analyses_for, scores
from lensing_core.campaign.run import Run
from lensing_core.config.loading import load_config
from lensing_core.infer.estimator.newton import jackknife_error
from lensing_core.sky import sphere
from lensing_core.sky.grid import ARCMIN, Array

AREA_DEG2, CENTRE, SKIES, TILE_DEG = 330, (0, -60), 48, 16
SIMULATIONS = {"clean": 400, "whole": 400, "dusty": 100}  # 400 give the ratio of σ to 2.5%
DUSTY = {"r": TRUE_R, "A_dust": 28.0, "beta_dust": 1.5, "A_sync": 3.0}


def turned_onto(pixels: Array, nside: int, teb: Array) -> Array:
    """Return `[sky, Q and U, pixel]`: parts of a full sky that do not overlap, in these pixels."""
    home = sphere.Plane.at_degrees(*CENTRE)
    points = home.points(np.array(healpy.pix2vec(nside, pixels)))
    planes = [
        sphere.Plane.at_degrees(own["ra_deg"], own["dec_deg"]) for own in centres(16.5, SKIES)
    ]
    longitude, latitude = sphere.angles_of(np.hstack([own.directions(points) for own in planes]))
    q, u = ducc0.sht.synthesis_general(
        alm=teb[1:].astype(np.complex64),
        spin=2,
        lmax=healpy.Alm.getlmax(teb.shape[1]),
        loc=np.stack([np.pi / 2 - latitude, longitude % (2 * np.pi)], axis=1),
        epsilon=1e-5,
    ).reshape(2, SKIES, -1)
    turn = np.array([own.north(points) for own in planes]) - home.north(points)
    stokes = (q + 1j * u) * np.exp(2j * turn)
    return np.stack([stokes.real, stokes.imag], axis=1)


def write_partial(path: Path, nside: int, pixels: Array, stokes: Array) -> None:
    names = ("Q_POLARISATION", "U_POLARISATION")
    columns = [fits.Column(n, "E", "uK_CMB", array=v) for n, v in zip(names, stokes, strict=True)]
    table = fits.BinTableHDU.from_columns([fits.Column("PIXEL", "J", array=pixels), *columns])
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside, COORDSYS="C")
    table.header.update(INDXSCHM="EXPLICIT", OBJECT="PARTIAL", POLCCONV="COSMO")
    table.writeto(path, overwrite=True)


def channels_of(folder: Path, case: str, nside: int) -> Iterator[tuple[str, Array, dict[str, Any]]]:
    cmb = deep_truth(folder, int(2.4 * nside)).lensed
    if case == "dusty":
        yield from channel_skies(cmb, DUSTY, nside, 24)
        return
    beam = healpy.gauss_beam(6 * ARCMIN, int(2.4 * nside))
    instrument = {"noise_uk_arcmin": 1, "beam_fwhm_arcmin": 6}
    yield "sky", np.array([healpy.almxfl(row, beam) for row in cmb]), {"instrument": instrument}


def write_case(folder: Path, case: str) -> None:
    """Save each sky's maps into a folder of its own, and the config that they share."""
    nside, out = 512 if case == "dusty" else 1024, folder / case
    pixels, pixel_arcmin = np.flatnonzero(ragged_mask(nside, AREA_DEG2, CENTRE)), 6144 // nside
    channels = {}
    for number, (name, teb, section) in enumerate(channels_of(folder, case, nside)):
        level, area = section["instrument"]["noise_uk_arcmin"], healpy.nside2pixarea(nside)
        noise = white_noise(level, area, (SKIES, len(pixels)), number)[1:].swapaxes(0, 1)
        for k, stokes in enumerate(turned_onto(pixels, nside, teb) + noise):
            (out / str(k)).mkdir(parents=True, exist_ok=True)
            write_partial(out / f"{k}/{name}.fits", nside, pixels, stokes)
        channels[name] = section | {"data": {"file": f"maps/{name}.fits"}}
    config: dict[str, Any] = {
        "grid": {"pixel_arcmin": pixel_arcmin},
        "fields": "QU",
        "theory": {"r": TRUE_R},
        "instrument": {"ell_max": 1.6 * nside, "pixel_window": False},
        "data": {"patches": "auto"},
        "parameters": {"fit": ["r"], "simulations": SIMULATIONS[case], "iterations": 1},
    }
    if case != "whole":
        config["grid"]["shape"] = [TILE_DEG * 60 // pixel_arcmin] * 2
    if case == "dusty":
        dust = {"amplitude": DUSTY["A_dust"], "beta": DUSTY["beta_dust"]}
        foregrounds = {"dust": dust, "synchrotron": {"amplitude": DUSTY["A_sync"]}}
        config |= {"channels": channels, "foregrounds": foregrounds}
        config["parameters"]["fit"] = ["r", "A_dust"]
    else:
        for key, values in channels["sky"].items():
            config[key] |= values
    (out / "run.yaml").write_text(yaml.safe_dump(config))


def estimate_of(folder: Path, case: str, sky: int) -> dict[str, Any]:
    if not (config := folder / case / "run.yaml").exists():
        write_case(folder, case)
    (link := config.with_name("maps")).unlink(missing_ok=True)
    link.symlink_to(str(sky))
    return estimate(config)


def bias(folder: Path, case: str) -> None:
    each = [estimate_of(folder, case, sky) for sky in range(SKIES)]
    first, values = each[0], np.array([own["estimate"] for own in each])
    print("| Case | Tiles | Parameter | Truth | Mean | Bias / error | σ | Scatter / σ |")
    for k, name in enumerate(first["names"]):
        mean, scatter, sigma = values[:, k].mean(), values[:, k].std(ddof=1), first["sigma"][k]
        error = np.sqrt(scatter**2 / SKIES + sigma**2 / SIMULATIONS[case])
        print(
            f"| {case} | {first['tiles']} | {name} | {DUSTY[name]:g} | {mean:.4g} ± {error:.2g} | "
            f"{(mean - DUSTY[name]) / error:+.1f} | {sigma:.3g} | {scatter / sigma:.2f} |"
        )
    tests = first["null_tests"]
    failed = {name: sum(not own["null_tests"][name]["passed"] for own in each) for name in tests}
    unsettled = sum(len(own["not_converged"]) for own in each)
    print(f"Skies that fail each null test: {failed}. Unsettled fits: {unsettled}.", flush=True)


def _sigmas(folder: Path, case: str) -> Array:
    """σ(r) without each simulation in turn, and last with all."""
    tiles = estimate_of(folder, case, 0)["tiles"]
    run = Run(load_config(folder / case / "run.yaml"), folder / case / "run", analyses_for)
    count = SIMULATIONS[case]
    group = scores.gather(run.folder, run.patches, "parameters/round_0", count)[0][0]
    kept = [np.arange(count) != k for k in range(count + 1)]
    responses = group.responses.ravel()
    found = [group.simulated[k].std(ddof=1) / responses[k[: len(responses)]].mean() for k in kept]
    print(f"{tiles} tiles: σ(r) = {found[-1]:.5f}.")
    return np.array(found)


def against_whole(folder: Path) -> None:
    """Both runs simulate the very same skies, so most of the scatter cancels in the ratio."""
    *others, ratio = _sigmas(folder, "clean") / _sigmas(folder, "whole")
    print(f"Their ratio is {ratio:.3f} ± {jackknife_error(np.array(others)):.3f}.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=["clean", "whole", "dusty"])
    arguments = parser.parse_args()
    for case in arguments.cases:
        if case == "whole":
            against_whole(arguments.folder.absolute())
        else:
            bias(arguments.folder.absolute(), case)


if __name__ == "__main__":
    main()
