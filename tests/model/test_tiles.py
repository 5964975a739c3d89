"""One simulated sky over all tiles, against ducc0's synthesis on the whole sphere."""

import gc

import ducc0
import numpy as np
import pytest
from scipy.stats import kstest

from lensing_core import Grid
from lensing_core.model.simulation.harmonics import Harmonics
from lensing_core.model.tiles.tile import Core, Tile
from lensing_core.model.tiles.zone import Zone
from lensing_core.sky import sphere
from lensing_core.sky.sphere import Plane
from tests.support import relative

ELL_MAX = 400
SURVEY = Plane.at_degrees(0, 90)


def whole_sky(white, amplitudes, spin, directions):
    """On the survey's axes, with the components along θ and the azimuth."""
    x, y, z = SURVEY.axes @ directions.reshape(3, -1)
    where = np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % (2 * np.pi)], axis=1)
    alm = [
        np.concatenate([(row * amplitude)[m:] for m, row in enumerate(own)])
        for own, amplitude in zip(white, amplitudes, strict=True)
    ]
    return ducc0.sht.synthesis_general(
        alm=np.array(alm, complex), spin=spin, lmax=ELL_MAX, loc=where, epsilon=1e-9
    )


@pytest.mark.parametrize(
    "centre", [(0, 90), (40, 83), (180, 70), (359, 40), (100, 2), (250, -50), (10, -86)]
)
def test_every_zone_is_part_of_one_sphere(centre):
    plane = Plane.at_degrees(*centre)
    points = sphere.pixel_centres(Grid((30, 36), 30))
    local, directions = sphere.unflatten(points), plane.directions(points)
    zone = Zone.around(Tile(0, plane, Core(), SURVEY), local, 0.004, ELL_MAX)
    everywhere = Zone(np.pi, ELL_MAX, zone.tile, 0.0, 0.0, np.pi)
    ell = np.arange(ELL_MAX + 1.0)
    power = (ell > 1) / (1 + ell / 30) ** 2 * np.exp(-((ell / 200) ** 2))  # damped, as the CMB is
    spectra = np.array([power, power, power / 4, 0 * power])
    found = zone.draw_cmb(spectra, "TQU", np.random.default_rng(3)).at(zone.places(local))
    white = everywhere.draw_white("TQU", np.random.default_rng(3))
    t = whole_sky([white["T"]], np.sqrt(spectra[:1]), 0, directions)
    qu = whole_sky([white["E"], white["B"]], np.sqrt(spectra[1:3]), 2, directions)
    expected = sphere.turned(np.vstack([t, qu]).reshape(found.shape), plane.north(points))
    assert relative(found, expected) < 3e-4

    found = zone.draw_deflection(
        power / np.maximum(ell * (ell + 1), 1), np.random.default_rng(3)
    ).at(zone.places(local))
    amplitude = np.sqrt(power)
    south, east = whole_sky([white["E"]] * 2, [amplitude, 0 * ell], 1, directions)
    expected = (east - 1j * south).reshape(points.shape[1:]) * np.exp(1j * plane.north(points))
    assert relative(found[0] + 1j * found[1], expected) < 1e-3  # 0.2″ on the real sky


def test_the_hashed_coefficients_are_white_and_gaussian():
    tile = Tile(0, Plane.at_degrees(0, 60), Core(), SURVEY)
    zone, used = Zone(np.pi, 500, tile, 0.0, 0.0, np.pi), np.triu_indices(501, 1)
    white = zone.draw_white("QU", np.random.default_rng(0))
    e, b = (white[name][1:, :] for name in "EB")
    numbers, count = e[used], len(used[0])
    parts = np.sqrt(2) * np.concatenate([numbers.real, numbers.imag])
    assert kstest(parts, "norm").pvalue > 1e-3
    assert np.var(white["E"][0].real) == pytest.approx(1, abs=0.25) and not white["E"][0].imag.any()
    for other in (b, np.roll(e, 1, 0), np.roll(e, 1, 1), e.conj()):
        assert abs(np.vdot(other[used], numbers)) < 4 * count**0.5


def test_the_tables_of_a_tile_go_when_the_next_is_simulated():
    spectra, local = np.ones((4, ELL_MAX + 1)), sphere.unflatten(np.array([[0.0, 0.05]] * 2))
    kept = []
    for number in range(3):
        tile = Tile(number, Plane.at_degrees(20 * number, 60), Core(), SURVEY)
        Zone.around(tile, local, 0.004, ELL_MAX).draw_cmb(spectra, "QU", np.random.default_rng(0))
        gc.collect()
        kept.append(sum(type(own) is Harmonics for own in gc.get_objects()))
    assert kept == [1, 1, 1]
