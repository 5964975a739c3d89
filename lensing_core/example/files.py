"""The example's files."""

import io
import math
from importlib.resources import files
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.example import design
from lensing_core.example.sky import sky_maps, tracer_spectra
from lensing_core.sky.grid import ARCMIN, Array

SEED = 1
CONFIG = "survey.yaml"


def _footprint() -> tuple[Array, Array, Array]:
    """The numbers of its HEALPix pixels, their directions, and their points about its centre."""
    from ducc0.healpix import Healpix_Base

    base, centre = Healpix_Base(design.NSIDE, "RING"), design.CENTRE
    middle = np.array([math.pi / 2 - centre.latitude, centre.longitude])
    spans = base.query_disc(middle, math.radians(1.5 * design.HALF_WIDTH_DEG))
    pixels = np.concatenate([np.arange(start, stop) for start, stop in spans])
    directions = base.pix2vec(pixels).T
    inside = design.depth_into_footprint(centre.points(directions)) > 0
    return pixels[inside], directions[:, inside], centre.points(directions[:, inside])


def _write_map(path: Path, pixels: Array, columns: dict[str, Array], unit: str | None) -> None:
    """A HEALPix file that lists its pixels, as for a small part of the sky."""
    from astropy.io import fits

    each = [fits.Column(name, "E", unit, array=values) for name, values in columns.items()]
    table = fits.BinTableHDU.from_columns([fits.Column("PIXEL", "J", array=pixels), *each])
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=design.NSIDE, COORDSYS="C")
    table.header.update(INDXSCHM="EXPLICIT", OBJECT="PARTIAL", POLCCONV="COSMO")
    table.writeto(image := io.BytesIO())
    store.write_bytes(path, image.getbuffer())


def _write_table(path: Path, columns: Array, header: str) -> None:
    np.savetxt(text := io.BytesIO(), columns.T, fmt="%.7g", header=header)
    store.write_bytes(path, text.getbuffer())


def true_values() -> dict[str, float]:
    """Return them under the names of the parameters."""
    dust, synchrotron = design.FOREGROUNDS.components
    return {
        "r": design.TRUE_R,
        "A_dust": dust.amplitude,
        "beta_dust": dust.beta,
        "A_sync": synchrotron.amplitude,
        "beta_sync": synchrotron.beta,
        "A_tracer": 1.0,
    }


def write_survey(folder: Path, threads: int = 1) -> None:
    """Write the maps, their files, the truth and last the config to a `folder`, on `threads`."""
    rng, (pixels, directions, points) = np.random.default_rng(SEED), _footprint()
    maps, hits = sky_maps(directions, rng, threads), design.hits_at(points)
    side_arcmin = math.sqrt(math.pi / 3) / design.NSIDE / ARCMIN
    ell = np.arange(2 * design.ELL_MAX)
    for band in design.BANDS:
        level = math.sqrt(2) * band.noise_uk_arcmin / side_arcmin * np.sqrt(hits.mean() / hits)
        q, u = maps[band.name] + level * rng.standard_normal((2, len(pixels)))
        stokes = {"Q_POLARISATION": q, "U_POLARISATION": u}
        _write_map(folder / f"maps/{band.name}.fits", pixels, stokes, "uK_CMB")
        _write_table(
            folder / f"beams/{band.name}.txt", np.array([ell, band.beam(ell)]), "ell B_ell"
        )
        _write_table(folder / f"bandpasses/{band.name}.txt", band.response, "GHz response")
    _write_map(folder / "maps/hits.fits", pixels, {"HITS": hits}, None)
    _write_map(folder / "maps/mask.fits", pixels, {"MASK": design.mask_at(points, rng)}, None)
    _write_map(folder / "tracer/cib.fits", pixels, {"INTENSITY": maps["tracer"][0]}, "MJy/sr")
    _write_table(folder / "tracer/cib_spectra.txt", tracer_spectra()[:, 2:], "L total cross")
    _write_map(folder / "truth/kappa.fits", pixels, {"KAPPA": maps["kappa"][0]}, None)
    store.write_json(folder / "truth/values.json", true_values())
    store.write_bytes(folder / CONFIG, (files(__package__) / CONFIG).read_bytes())
