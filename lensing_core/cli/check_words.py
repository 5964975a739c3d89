"""What `delens check` says of a config: what it reads, and what it assumes."""

from collections.abc import Iterator

import numpy as np

from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.readers.channel import ChannelReader
from lensing_core.readers.simulations import supplied_files
from lensing_core.report.pivot import pivot_in_words
from lensing_core.sky.grid import Array, divide


def noise_levels(channel: ChannelReader) -> Array:
    """The white level of each component's pixels in µK′, `[component, y, x]`; NaN without data."""
    setup, noise = channel.setup, channel.channel.noise
    weights = noise.mode_weight
    floor = np.array([np.percentile(row[row > 0], 90) for row in weights])[:, None, None]
    depth = divide(setup.coverage, setup.window**2 if noise.weighting else np.ones(1))
    levels = setup.grid.pixel_arcmin * np.sqrt(divide(1.0, floor * depth))
    return np.where(setup.window > 0, levels, np.nan)


def optics_in_words(instrument: Instrument) -> str:
    """Return the beam, the knee and the cuts of an `instrument`."""
    beam = (
        f"a beam of {instrument.beam_fwhm_arcmin:g}′" if instrument.beam_fwhm_arcmin else "no beam"
    )
    parts = ["a beam from its table" if instrument.beam is not None else beam]
    parts += ["a transfer function"] * (instrument.transfer_function is not None)
    parts += [f"a knee at ℓ = {instrument.ell_knee:g}"] if instrument.ell_knee else []
    parts += [f"{instrument.ell_min:g} ≤ ℓ < {instrument.ell_max or np.inf:g}"]
    parts += [f"|ℓx| ≥ {instrument.ell_x_min:g}"] if instrument.ell_x_min else []
    return ", ".join(parts)


def _in_its_frame(channel: ChannelReader) -> str:
    if not channel.geometry.frame:
        return "in a frame that the file does not state (data.frame)"
    source = "data.frame" if channel.config.data.frame else "the file's header"
    return f"in the {channel.geometry.frame} frame, from {source}"


def _place(channel: ChannelReader, with_centre: bool = True) -> str:
    if not channel.geometry.header:
        return "place: none, since the data have no sky coordinates"
    plane = channel.geometry.plane(channel.patch.shape)
    centre = (
        f"centre ({np.degrees(plane.longitude) % 360:.6g}°, {np.degrees(plane.latitude):.6g}°), "
    )
    return f"place: {centre * with_centre}{_in_its_frame(channel)}"


def _pixel_window(channel: ChannelReader) -> str:
    window = channel.footprint.pixel_window
    if not isinstance(window, PixelWindow):
        kind = "that of the grid's pixels" if window else "none"
    elif window.healpix:
        kind = f"that of HEALPix pixels of {window.height_arcmin:.3g}′"
    else:
        kind = f"that of pixels of {window.height_arcmin:.3g}′ × {window.width_arcmin:.3g}′"
    if channel.config.instrument.pixel_window is not None:
        return f"pixel window: {kind}, from instrument.pixel_window"
    usual = "a HEALPix or CAR map" if window else "a flat map"
    return f"pixel window: {kind}, assumed for {usual} (instrument.pixel_window)"


def _depths(instrument: Instrument, fields: str, levels: Array) -> Iterator[str]:
    for name, of_pixels in zip(fields.replace("U", ""), levels, strict=False):
        low, median, high = np.nanpercentile(of_pixels, [5, 50, 95])
        spread = f" ({low:.3g} to {high:.3g})" if high > 1.01 * low else ""
        label = "T" if name == "T" else "Q and U"
        yield f"{label}: {median:.3g} µK′{spread}, {optics_in_words(instrument.of(name))}"


def _of_the_patch(channel: ChannelReader) -> Iterator[str]:
    setup, (ny, nx) = channel.setup, channel.patch.shape
    padded = " × ".join(map(str, setup.grid.shape))
    yield _place(channel)
    yield f"grid: {ny} × {nx} pixels of {setup.grid.pixel_arcmin:.4g}′, fitted on {padded}"
    area = np.count_nonzero(setup.window) * (setup.grid.pixel_arcmin / 60) ** 2
    share = np.count_nonzero(setup.window) / (ny * nx)
    yield f"mask: {share:.0%} of the pixels have data, {area:.3g} deg²"


def description(channel: ChannelReader, levels: Array | None = None) -> Iterator[str]:
    """Yield the lines on one channel of a patch.

    Given the `noise_levels` `[component, pixel]` of all patches, they are on the whole footprint.
    """
    config, setup = channel.config, channel.setup
    kind, is_whole = "a cut-out" if setup.cut_out else "periodic", levels is not None
    others = " and the like" if is_whole and not channel.footprint.cutting else ""
    yield f"data: {config.data.file or 'simulation 0'}{others}, {config.fields}, taken to be {kind}"
    if bandpass := channel.bandpass:
        origin = config.bandpass_file or "frequency_ghz"
        yield f"frequency: {bandpass.centre_ghz:.4g} GHz, from {origin}"
    yield from [_place(channel, with_centre=False)] if is_whole else _of_the_patch(channel)
    yield from channel.footprint.assumptions
    yield _pixel_window(channel)
    levels = noise_levels(channel) if levels is None else levels
    yield from _depths(channel.channel.instrument, config.fields, levels)
    source = "CAMB" if config.theory.camb else config.theory.unlensed or "Planck 2015"
    dof = "" if is_whole else f"; {setup.dof} degrees of freedom"
    yield f"theory: {source}, r = {config.theory.r:g} {pivot_in_words(config)}{dof}"
    if config.simulations:
        kind = config.simulations.key.replace("_", " ")
        yield f"simulations: {len(supplied_files(config))} {kind}"
