import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensing_core import Grid, InputError, convergence, to_teb
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import deprojected, from_teb
from lensing_core.sky.fourier import add_scaled, dot, to_maps, to_modes
from lensing_core.sky.mixing import Mixer, mix
from tests.support import SHAPES


@given(st.sampled_from([*SHAPES, (1, 5), (2, 2)]), st.integers(0, 99))
def test_transforms_are_unitary_and_match_numpy(shape, seed):
    grid = Grid(shape, 2.0)
    a, b = np.random.default_rng(seed).standard_normal((2, 2, *shape))
    modes = to_modes(grid, a)
    assert np.allclose(modes, np.fft.rfft2(a, norm="ortho"), atol=1e-12)
    assert np.allclose(to_maps(grid, modes), a, atol=1e-12)
    assert dot(grid, modes, to_modes(grid, b)) == pytest.approx(np.sum(a * b), abs=1e-10)
    assert np.allclose(from_teb(grid, to_teb(grid, a)), a, atol=1e-12)


@pytest.mark.parametrize(("shape", "threads"), [((243, 275), 2), ((20, 5000), 3), ((4000, 25), 3)])
def test_threads_share_out_transforms_and_mixing(shape, threads):
    grid, rng = Grid(shape, 2.0), np.random.default_rng(0)
    maps, matrix = rng.standard_normal((2, *shape)), rng.standard_normal((3, 2, *grid.ell.shape))
    modes = to_modes(grid, maps, threads)
    assert np.allclose(modes, np.fft.rfft2(maps, norm="ortho"), rtol=0, atol=1e-12)
    assert np.allclose(to_maps(grid, modes, threads), maps, rtol=0, atol=1e-12)
    mixed = np.einsum("ijyx,jyx->iyx", matrix, modes)
    assert np.allclose(mix(matrix, modes, threads), mixed, rtol=0, atol=1e-12)


@given(st.sampled_from(SHAPES), st.integers(0, 99))
def test_a_mixer_transposes_adds_and_reads_half_of_a_symmetric_matrix(shape, seed):
    grid, rng = Grid(shape, 2.0), np.random.default_rng(seed)
    modes, plus, rest = to_modes(grid, rng.standard_normal((3, 3, *shape)))
    matrix = rng.standard_normal((3, 3, *grid.ell.shape)) * rng.integers(2, size=(3, 3, 1, 1))
    expected = np.einsum("jiyx,jyx->iyx", matrix, np.concatenate([modes[:1], rest[1:]])) + plus
    assert np.allclose(Mixer(matrix, float).transposed(modes[:1], plus, rest), expected)
    matrix += matrix.swapaxes(0, 1)
    assert np.allclose(Mixer(matrix, float, is_symmetric=True)(modes), mix(matrix, modes))


@given(st.sampled_from(SHAPES), st.integers(0, 99))
def test_adding_modes_bounds_their_norm(shape, seed):
    grid = Grid(shape, 2.0)
    a, b = np.random.default_rng(seed).standard_normal((2, *shape))
    modes, norm = to_modes(grid, a), np.sum((a - 2 * b) ** 2)
    assert norm <= add_scaled(modes, to_modes(grid, b), -2) <= 2 * norm
    assert np.allclose(to_maps(grid, modes), a - 2 * b)


@pytest.mark.parametrize(("kx", "ky"), [(2, 0), (0, 3), (2, 1), (-1, 2)])
def test_polarization_convention_and_convergence_of_a_plane_wave(kx, ky):
    grid = Grid((15, 20), 3.0)
    y, x = np.indices(grid.shape)
    wave = np.cos(2 * np.pi * (kx * x / 20 + ky * y / 15))
    p = -(2 + 0.5j) * wave * np.exp(2j * np.arctan2(ky / 15, kx / 20))
    assert np.allclose(to_teb(grid, np.array([p.real, p.imag])), [2 * wave, 0.5 * wave])
    ell = 2 * np.pi / grid.pixel * np.hypot(kx / 20, ky / 15)
    assert np.allclose(convergence(grid, wave), ell**2 / 2 * wave)


def test_white_noise_has_flat_band_powers():
    grid = Grid((128, 96), 2.0)
    bands = Bands.covering(grid)
    power = bands.power(np.random.default_rng(0).standard_normal(grid.shape)) / grid.pixel**2
    assert np.all(np.abs(power - 1) < 4 * np.sqrt(2 / bands.count))


def test_deprojection_removes_a_constant_kappa_inside_the_window():
    grid, window = Grid((16, 16), 3.0), np.pad(np.ones((10, 10)), 3)
    ell = 2 * np.pi * np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(16, grid.pixel)]))
    phi = np.fft.ifft2(2 * np.fft.fft2(window) / np.where(ell > 0, ell, np.inf) ** 2).real
    assert np.abs(deprojected(grid, phi, window)).max() < 1e-12 * np.abs(phi).max()


@pytest.mark.parametrize(("shape", "pixel"), [((0, 4), 1), ((4,), 1), ((4, 4), 0), ((4.5, 4), 1)])
def test_impossible_grids_are_refused(shape, pixel):
    with pytest.raises(InputError):
        Grid(shape, pixel)


@pytest.mark.parametrize("cache", ["damaged", "unwritable"])
def test_a_bad_wisdom_cache_does_no_harm(tmp_path, monkeypatch, cache):
    from lensing_core.compute.fft import wisdom

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    if cache == "damaged":
        wisdom._path().parent.mkdir()
        wisdom._path().write_text('["(fftw-3.3 fftw_wis')
    else:
        (tmp_path / "lensing-core").write_text("a file, where the folder should be")
    code = (
        "import numpy as np; from lensing_core import Grid, convergence;"
        "assert abs(convergence(Grid((7, 7), 1), np.ones((7, 7)))).max() < 1e-6"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert cache == "unwritable" or wisdom._path().read_text().endswith('"]')
