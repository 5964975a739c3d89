"""The data's spectra beside the model's, and what a difference between them points to.

Nothing is solved. The model's spectra are those of Gaussian skies with the lensed power, which go
through the same mask, weights and cuts as the data, so leakage from E to B is the same in both.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from lensing_core.model.data import Data
from lensing_core.model.flat.channel import FlatChannel
from lensing_core.model.flat.covariances import Covariances, colouring
from lensing_core.model.flat.observation import long_mode_remover
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.simulation.foregrounds import on_a_grid
from lensing_core.model.simulation.skies import draw_field
from lensing_core.model.streams import Stream, generator
from lensing_core.sky import blocks
from lensing_core.sky.bands import Bands
from lensing_core.sky.fourier import to_modes
from lensing_core.sky.grid import ARCMIN, Array, divide
from lensing_core.sky.mixing import Mixer

NAMES = {"T": ["TT"], "QU": ["EE", "BB", "EB"], "TQU": ["TT", "EE", "BB", "EB"]}
BANDS = 16
DRAWS = 20
UNMASKED = 0.9  # of the mask. The window keeps clear of its taper, and so of the fill-in.
FAINTEST_USED = 0.2  # of the mask, in data without a fill-in
TAPER_SHARE = 0.3  # of the way from an edge to the deepest interior
LEAST_MODES = 20  # in a band that is judged. With fewer, the modes longer than a patch show.
MODEL_ERROR = 0.05  # in each band: the user's cosmology, and lensing's scatter between patches
ALARM_SIGMAS = 5.0
LEAST_CHANGE = 0.1  # of a beam's width or a noise level, that is worth an alarm
UNIT_FACTOR = 2.0  # in power; a calibration is better than this
UNITS = {1e-6: "K", 1e-3: "mK", 1e3: "nK"}


def taper(inside: Array, share: float) -> Array:
    """Return a window of unit rms that rises `inside` a mask, over this `share` of its depth."""
    from scipy.ndimage import distance_transform_edt

    depth = distance_transform_edt(inside)
    window = np.sin(np.pi / 2 * np.minimum(depth / (share * depth.max()), 1)) ** 2
    return window / np.sqrt(np.mean(window**2))


class Spectrometer:
    """Band powers `[spectrum, band]` of a `channel`'s data, under a smooth window, in µK².

    Unless the data are `filled` in, most of a mask's taper can be used too.

    Attributes
    ----------
    modes
        How many independent ones each band has.
    power_left
        The share of a map's power that the mask leaves under the window.
    """

    def __init__(self, channel: FlatChannel, filled: bool = True) -> None:
        self.channel, self.names, self.filled = channel, NAMES[channel.fields], filled
        used = channel.grid.ell[channel.noise.mode_weight.any(axis=0)]
        ends = (
            used.min() * 0.999,
            min(used.max() * 1.001, max(channel.grid.nyquist, 2 * used.min())),
        )
        self.bands = Bands(
            channel.grid, np.linspace(ends[0] ** 0.5, ends[1] ** 0.5, BANDS + 1) ** 2
        )
        inside = channel.window >= (UNMASKED if filled else FAINTEST_USED) * channel.window.max()
        self._window = np.ones(inside.shape)
        if not inside.all():
            self._window = taper(inside, TAPER_SHARE)
        self._kept = channel.noise.mode_weight > 0
        to_teb = blocks.transpose(blocks.stokes_rotation(channel.grid, len(channel.fields)))
        self._to_teb = Mixer(self._kept[:, None] * to_teb, float)
        counts = np.array([self.bands.average(kept) * self.bands.count for kept in self._kept])
        self._share = counts / self.bands.count
        self.power_left = np.mean((self._window * channel.window) ** 2)
        weight = (
            self._window if filled else self._window * channel.window / np.sqrt(self.power_left)
        )
        self.modes = self._as_spectra(counts) / np.mean(weight**4)

    def _as_spectra(self, by_component: Array) -> Array:
        return (
            by_component if len(self.names) == 1 else by_component[[*range(len(by_component)), -1]]
        )

    def __call__(self, data: Array) -> Array:
        modes = self._to_teb(to_modes(self.channel.grid, self._window * data))
        pairs = [(m, m) for m in modes] + ([(modes[-2], modes[-1])] if len(modes) > 1 else [])
        powers = np.array([self.bands.mode_power(a, b) for a, b in pairs])
        return divide(powers, self._as_spectra(self._share))

    def errors(self, expected: Array) -> Array:
        """Return the scatter of band powers whose mean is `expected`."""
        variance = 2 * expected**2
        if len(expected) > 1:
            variance[-1] = expected[-3] * expected[-2]
        return np.sqrt(divide(variance, self.modes))


@dataclass(frozen=True, eq=False)
class Expectation:
    """The model's `signal` and `noise` in each band, and the mean ℓ² of that signal."""

    signal: Array
    noise: Array
    ell_squared: Array

    @property
    def total(self) -> Array:
        return self.signal + self.noise


def expectation(covariances: Covariances, spectrometer: Spectrometer, seed: int) -> Expectation:
    """Return what a `spectrometer` finds on average, for these `covariances` and `seed`."""
    channel, signal, noise = spectrometer.channel, [], []
    grid, shape = channel.grid, (len(channel.fields), *channel.grid.shape)
    coloured, response = Mixer(colouring(grid, covariances.lensed), float), channel.response
    draw = channel.noise.draw if spectrometer.filled else channel.noise.draw_without_filling
    without_long_modes = long_mode_remover(channel)
    for k in range(DRAWS):
        rng = generator(seed, Stream.CHECK, k)
        sky = response.apply(coloured(to_modes(grid, rng.standard_normal(shape))))
        signal.append(spectrometer(without_long_modes(channel.noise.restrict(sky))))
        noise.append(spectrometer(without_long_modes(draw(rng))))
    means = np.mean(signal, axis=0), np.mean(noise, axis=0)
    if len(spectrometer.names) > 1:
        means[0][-1] = means[1][-1] = 0  # EB
    return Expectation(*means, np.broadcast_to(spectrometer.bands.ell**2, means[0].shape))


def gaussian_data(setup: FlatSetup, seed: int) -> Iterator[Data]:
    """Yield some data of all of a `setup`'s channels, filled in, of the same skies from `seed`."""
    grid, removers = setup.grid, [long_mode_remover(channel) for channel in setup.channels]
    for k in range(DRAWS):
        rng = generator(seed, Stream.CHECK, k)
        cmb = draw_field(grid, setup.covariances.lensed, rng)
        signal = setup.signal(np.concatenate([cmb, on_a_grid(setup.sky.foregrounds, grid, rng)]))
        each = (signal[channel.name] + channel.noise.draw(rng) for channel in setup.channels)
        yield setup.data_of([remove(maps) for remove, maps in zip(removers, each, strict=True)])


@dataclass(frozen=True)
class Fit:
    """Factors on the signal's and the noise's power, and the change of the beam's FWHM² in arcmin².

    Each comes with its distance from no change, in σ. `chi2` is what the model leaves as it stands.
    """

    signal: tuple[float, float]
    noise: tuple[float, float]
    beam: tuple[float, float]
    chi2: float
    chi2_left: float
    bands: int


def _fit(found: Array, expected: Expectation, modes: Array, rows: list[int]) -> Fit | None:
    from scipy.optimize import leastsq
    from scipy.special import expit

    judged = (modes[rows] > LEAST_MODES) & (found[rows] > 0) & (expected.total[rows] > 0)
    if judged.sum() < 4:
        return None
    data, signal, noise, ell_squared, count = (
        a[rows][judged]
        for a in (found, expected.signal, expected.noise, expected.ell_squared, modes)
    )
    error = np.hypot(np.sqrt(2 / count), MODEL_ERROR)
    smoothing = ell_squared * ARCMIN**2 / (8 * np.log(2))
    scales = np.array([1, 1, 1 / smoothing.max()])

    def residuals(x: Array) -> Array:
        a, n, b = x * scales
        model = np.logaddexp(np.log(signal) + a - b * smoothing, np.log(noise) + n)
        return np.concatenate([(np.log(data) - model) / error, x / 30])  # the prior keeps it finite

    def slopes(x: Array) -> Array:
        a, n, b = x * scales
        share = expit(np.log(signal / noise) + a - n - b * smoothing)  # the signal's
        of_the_model = np.column_stack([share, 1 - share, -share * smoothing]) * scales
        return np.vstack([-of_the_model / error[:, None], np.eye(3) / 30])

    def least_chi2(start: Array, free: Array) -> tuple[float, Array]:
        """With only the changes that are `free`."""
        axes = np.eye(3)[:, free]
        found = leastsq(
            lambda y: residuals(axes @ y),
            start[free],
            Dfun=lambda y: slopes(axes @ y) @ axes,
            full_output=True,
        )[0]
        return float(np.sum(residuals(axes @ found) ** 2)), axes @ found

    overall = np.median(np.log(data / (signal + noise)))
    starts = np.array([[0, 0, 0], [overall, overall, 0]])
    left, best = min((least_chi2(x, np.arange(3)) for x in starts), key=itemgetter(0))
    chi2 = float(np.sum(residuals(np.zeros(3)) ** 2))

    def sigmas(i: int) -> float:
        """By the best fit without this change: the three can stand in for each other."""
        if chi2 - left < ALARM_SIGMAS**2:
            return float(np.sqrt(max(0, chi2 - left)))  # at most, and too few to matter
        held = min(least_chi2(x, np.arange(3) != i)[0] for x in (best, np.zeros(3)))
        return float(np.sqrt(max(0, held - left)))

    a, n, b = best * scales
    return Fit(
        (np.exp(a), sigmas(0)),
        (np.exp(n), sigmas(1)),
        (b, sigmas(2)),
        chi2,
        left,
        len(data),
    )


def _beam_width(channel: FlatChannel, component: str) -> float:
    """The FWHM in arcmin of the Gaussian that equals the beam halfway up the range in use."""
    ell = np.array([2.0, channel.highest_ell / 2])
    low, high = channel.instrument.of(component).beam_at(ell)
    return float(np.sqrt(16 * np.log(2) * max(0, np.log(low / max(high, 1e-9)))) / ell[1] / ARCMIN)


def _alarms(fit: Fit, name: str, width: float) -> list[str]:
    (signal, signal_sigmas), (noise, noise_sigmas), (beam, beam_sigmas) = (
        fit.signal,
        fit.noise,
        fit.beam,
    )
    if signal_sigmas > ALARM_SIGMAS and not 1 / UNIT_FACTOR < signal < UNIT_FACTOR:
        factor = np.sqrt(signal)
        near = [unit for size, unit in UNITS.items() if 0.5 < factor / size < 2]
        hint = f" If it is read as µK, it is probably in {near[0]}." if near else ""
        return [
            f"The unit is likely wrong: the CMB in {name} is {factor:.2g} times the model's.{hint} "
            "Check data.units and the calibration."
        ]
    alarms = []
    fitted = np.sqrt(max(width**2 + beam, 0))
    if beam_sigmas > ALARM_SIGMAS and abs(fitted - width) > LEAST_CHANGE * width:
        alarms.append(
            f"The beam is likely wrong: {name} falls with ℓ as under a FWHM of {fitted:.2g}′, not "
            f"{width:.2g}′. Check also instrument.pixel_window and any transfer function."
        )
    if noise_sigmas > ALARM_SIGMAS and abs(np.sqrt(noise) - 1) > LEAST_CHANGE:
        alarms.append(
            f"The noise level is likely wrong: in {name} it is {np.sqrt(noise):.2g} times that "
            "stated."
        )
    if not alarms and fit.chi2 > fit.bands + 2 * ALARM_SIGMAS * np.sqrt(2 * fit.bands):
        alarms.append(
            f"The spectra of {name} differ from the model's, with χ² = {fit.chi2:.0f} in "
            f"{fit.bands} bands, for no one cause that we can tell. Look at the figure."
        )
    return alarms


def diagnose(
    data: Array, spectrometer: Spectrometer, expected: Expectation, is_blind: bool = False
) -> list[str]:
    """Return each likely mistake in words, if a `spectrometer`'s `data` are not as `expected`.

    A check that `is_blind` takes B only to find a wrong sign of U.
    """
    channel = spectrometer.channel
    alarms, found, names = [], spectrometer(data), spectrometer.names
    if "TT" in names and (fit := _fit(found, expected, spectrometer.modes, [0])):
        alarms += _alarms(fit, "T", _beam_width(channel, "T"))
    if "EE" not in names:
        return alarms
    rows, mirrored = [names.index("EE"), names.index("BB")], data.copy()
    mirrored[-1] *= -1
    fit, flipped = (
        _fit(f, expected, spectrometer.modes, rows) for f in (found, spectrometer(mirrored))
    )
    if fit and flipped and fit.chi2_left - flipped.chi2_left > ALARM_SIGMAS**2:
        alarms.append(
            "The polarization sign is likely wrong: with U reversed, the excess BB goes. Check "
            "data.polarization (COSMO or IAU), and which way x runs."
        )
        fit, found = flipped, spectrometer(mirrored)
    if is_blind:
        fit = _fit(found, expected, spectrometer.modes, rows[:1])
    return alarms + (_alarms(fit, "Q and U", _beam_width(channel, "Q")) if fit else [])
