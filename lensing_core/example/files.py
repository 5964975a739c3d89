"""The example's files."""

import io
import math
from importlib.resources import files
from itertools import product
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.example import design
from lensing_core.example.scans import observation_matrix
from lensing_core.example.sky import sky_maps, tracer_spectra
from lensing_core.sky.grid import ARCMIN, Array

SEED = 1
CONFIG = "survey.yaml"


class _Footprint:
    """Its HEALPix pixels at this `nside`, their directions, their points and their hits."""

    def __init__(self, nside: int) -> None:
        from ducc0.healpix import Healpix_Base

        base, centre = Healpix_Base(nside, "RING"), design.CENTRE
        middle = np.array([math.pi / 2 - centre.latitude, centre.longitude])
        spans = base.query_disc(middle, math.radians(1.5 * design.HALF_WIDTH_DEG))
        pixels = np.concatenate([np.arange(start, stop) for start, stop in spans])
        inside = design.depth_into_footprint(centre.points(base.pix2vec(pixels).T)) > 0
        self.nside, self.pixels = nside, pixels[inside]
        self.directions = base.pix2vec(self.pixels).T
        self.points = centre.points(self.directions)
        self.hits = design.hits_at(self.points)

    def noise(self, uk_arcmin: float, rng: np.random.Generator) -> Array:
        """Return Q and U from `rng`, for a level in T of so many `uk_arcmin`."""
        side_arcmin = math.sqrt(math.pi / 3) / self.nside / ARCMIN
        level = math.sqrt(2) * uk_arcmin / side_arcmin * np.sqrt(self.hits.mean() / self.hits)
        return level * rng.standard_normal((2, len(self.pixels)))

    def write(self, path: Path, columns: dict[str, Array], unit: str | None = None) -> None:
        """Save `columns` in this `unit` at `path`, as a HEALPix file that lists its pixels."""
        from astropy.io import fits

        each = [fits.Column(name, "E", unit, array=values) for name, values in columns.items()]
        table = fits.BinTableHDU.from_columns([fits.Column("PIXEL", "J", array=self.pixels), *each])
        table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=self.nside, COORDSYS="C")
        table.header.update(INDXSCHM="EXPLICIT", OBJECT="PARTIAL", POLCCONV="COSMO")
        table.writeto(image := io.BytesIO())
        store.write_bytes(path, image.getbuffer())

    def write_stokes(self, path: Path, maps: Array) -> None:
        """Save the `maps` of Q and U at `path`."""
        self.write(path, {"Q_POLARISATION": maps[0], "U_POLARISATION": maps[1]}, "uK_CMB")


def _write_table(path: Path, columns: Array, header: str) -> None:
    np.savetxt(text := io.BytesIO(), columns.T, fmt="%.7g", header=header)
    store.write_bytes(path, text.getbuffer())


def true_values() -> dict[str, float]:
    """Return them under the names of the parameters."""
    dust, synchrotron = design.FOREGROUNDS.components
    return {
        "r": design.TRUE_R,
        "A_lens": 1.0,
        "A_dust": dust.amplitude,
        "beta_dust": dust.beta,
        "beta_variance_dust": design.BETA_VARIANCE,
        "A_sync": synchrotron.amplitude,
        "beta_sync": synchrotron.beta,
        "A_tracer": 1.0,
    }


def _write_small(
    folder: Path, small: _Footprint, maps: dict[str, Array], rng: np.random.Generator
) -> None:
    from scipy.sparse import save_npz

    count = 12 * small.nside**2
    matrix = observation_matrix(small.pixels, small.directions, small.hits, count)
    save_npz(content := io.BytesIO(), matrix)
    store.write_bytes(folder / "observation_matrix.npz", content.getbuffer())
    small.write(folder / "hits.fits", {"HITS": small.hits})
    on_the_footprint = matrix[small.pixels][:, small.pixels]
    for band, split in product(design.SMALL, range(design.SPLITS)):
        level = design.NOISE_SURPRISE * band.noise_uk_arcmin * design.SPLITS**0.5
        observed = (maps[band.name] + small.noise(level, rng)) @ on_the_footprint.T
        small.write_stokes(folder / f"{band.name}_{split}.fits", observed)


def write_survey(folder: Path, threads: int = 1, seed: int = SEED) -> None:
    """Write the maps, their files, the truth and last the config to a `folder`, on `threads`.

    Another `seed` gives another sky, other noise and other point sources.
    """
    rng, ell = np.random.default_rng(seed), np.arange(2 * design.ELL_MAX)
    large, small = _Footprint(design.LARGE.nside), _Footprint(design.SMALL[0].nside)
    maps = sky_maps({one.nside: one.directions for one in (large, small)}, rng, threads)
    _write_small(folder / "small", small, maps, rng)
    observed = maps[design.LARGE.name] + large.noise(design.LARGE.noise_uk_arcmin, rng)
    large.write_stokes(folder / "large/map.fits", observed)
    large.write(folder / "large/hits.fits", {"HITS": large.hits})
    large.write(folder / "large/mask.fits", {"MASK": design.mask_at(large.points, rng)})
    _write_table(folder / "large/beam.txt", np.array([ell, design.LARGE.beam(ell)]), "ell B_ell")
    for band in design.SMALL:
        _write_table(folder / f"bandpasses/{band.name}.txt", band.response, "GHz response")
    large.write(folder / "tracer/cib.fits", {"INTENSITY": maps["tracer"][0]}, "MJy/sr")
    _write_table(folder / "tracer/cib_spectra.txt", tracer_spectra()[:, 2:], "L total cross")
    large.write(folder / "truth/kappa.fits", {"KAPPA": maps["kappa"][0]})
    store.write_json(folder / "truth/values.json", true_values())
    store.write_bytes(folder / CONFIG, (files(__package__) / CONFIG).read_bytes())
