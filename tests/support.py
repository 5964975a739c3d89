"""Small models, configs and dense matrices that many tests share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import yaml

from lensing_core import Grid, Instrument, Model, make_mask

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent
DELENS = [sys.executable, "-m", "lensing_core"]
PAPER = {"noise_uk_arcmin": 1, "ell_knee": 100, "beam_fwhm_arcmin": 3, "ell_max": 3000}
SHAPES = [(16, 16), (15, 21), (12, 17), (23, 8)]


def make_model(
    shape=(32, 32), fields="QU", pixel=3.0, border=0.0, holes=0, r=0.05, theory=None, **instrument
):
    grid = Grid(shape, pixel)
    mask = make_mask(grid, border_deg=border, holes=holes)
    extra = {"theory": theory} if theory else {}
    return Model(grid, fields, Instrument(**instrument or PAPER), r=r, mask=mask, **extra)


def write_config(folder, name="run.yaml", size=32, **settings):
    base = {
        "grid": {"shape": [size, size], "pixel_arcmin": 3},
        "fields": "QU",
        "theory": {"r": 0.05},
        "instrument": PAPER,
    }
    (folder / name).write_text(yaml.safe_dump(base | settings))
    return folder / name


def delens(*arguments, status=0, prefix=(), **options):
    """Run `delens` as a process of its own."""
    command = [*prefix, *DELENS, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=800, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def dense(operator, shape):
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([np.ravel(operator(vector)) for vector in basis]).T


def relative(a, b):
    return np.linalg.norm(np.ravel(a - b)) / np.linalg.norm(np.ravel(b))


def band(maps, pixel_arcmin, low, high):
    ny, nx = maps.shape[-2:]
    ell = 21600 / pixel_arcmin * np.hypot(np.fft.fftfreq(ny)[:, None], np.fft.fftfreq(nx))
    return np.fft.ifft2(np.fft.fft2(maps) * ((ell > low) & (ell < high))).real


def correlation(a, b):
    return np.sum(a * b) / np.sqrt(np.sum(a * a) * np.sum(b * b))


def assert_follows(estimate, truth):
    """A posterior mean is uncorrelated with its error, so the truth has a slope of 1 on it."""
    assert correlation(estimate, truth) > 0.5
    assert 0.75 < np.sum(estimate * truth) / np.sum(estimate**2) < 1.25


class DenseModel:
    """The model as matrices in pixel space, from the conventions alone, for odd shapes."""

    def __init__(self, model):
        self.model, self.shape = model, (len(model.fields), *model.grid.shape)
        ly, lx = np.meshgrid(
            *(2 * np.pi * np.fft.fftfreq(n, model.grid.pixel) for n in model.grid.shape),
            indexing="ij",
        )
        self.ell, self.angle = np.hypot(lx, ly), 2 * np.arctan2(ly, lx)
        instrument, count = model.instrument, len(model.fields)
        sigma = np.radians((instrument.beam_fwhm_arcmin or 0) / 60) / np.sqrt(8 * np.log(2))
        beam = np.kron(np.eye(count), self.filter(np.exp(-((self.ell * sigma) ** 2) / 2)))
        if instrument.inverse_variance is None:
            self.response = np.tile(model.window.ravel(), count)[:, None] * beam
            kept = (self.ell > 0) & (self.ell < (instrument.ell_max or np.inf))
            knee = (
                1 + ((instrument.ell_knee or 0) / np.maximum(self.ell, 1)) ** instrument.alpha_knee
            )
            weight = kept / knee * (model.grid.pixel_arcmin / instrument.noise_uk_arcmin) ** 2
            self.weight = np.kron(
                np.diag([1 if f == "T" else 0.5 for f in model.fields]), self.filter(weight)
            )
        else:
            w = (instrument.inverse_variance * (model.window > 0)).ravel()
            block = np.diag(w) - np.outer(w, w) / w.sum()
            self.response = beam
            self.weight = np.kron(np.diag([1 if f == "T" else 0.5 for f in model.fields]), block)

    def filter(self, factor):
        return dense(lambda m: np.fft.ifft2(factor * np.fft.fft2(m)).real, self.ell.shape)

    def covariance(self, spectra):
        tt, ee, bb, te = (
            np.interp(self.ell, np.arange(len(row)), row)
            * (self.ell > 0)
            / self.model.grid.pixel**2
            for row in spectra
        )
        c, s = np.cos(self.angle), np.sin(self.angle)
        blocks = [
            [tt, -c * te, -s * te],
            [-c * te, c * c * ee + s * s * bb, c * s * (ee - bb)],
            [-s * te, c * s * (ee - bb), s * s * ee + c * c * bb],
        ]
        chosen = ["TQU".index(name) for name in self.model.fields]
        return np.block([[self.filter(blocks[i][j]) for j in chosen] for i in chosen])

    @property
    def prior(self):
        theory = self.model.theory
        return self.covariance(theory.unlensed + self.model.r * theory.tensor)
