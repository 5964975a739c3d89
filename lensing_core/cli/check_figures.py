"""The figures of `delens check` for a whole survey: its tiles, its channels and its tracer."""

import io
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lensing_core import store
from lensing_core.cli.check_words import noise_levels
from lensing_core.config.schema import Config
from lensing_core.infer.comparison import Expectation, Spectrometer, gaussian_data, taper
from lensing_core.model.data import Data
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.readers.channel import ChannelReader
from lensing_core.readers.footprint.extent import Extent
from lensing_core.readers.footprint.projected import tile_of
from lensing_core.readers.footprint.tiling import Tiling
from lensing_core.readers.tracer import band_powers
from lensing_core.report.drawing import (
    colour_limit,
    fixed_panels,
    legend_above,
    log_axes,
    panels,
    show_map,
)
from lensing_core.report.spectra import draw_spectra
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import to_teb
from lensing_core.sky.grid import Array
from lensing_core.sky.padding import crop
from lensing_core.sky.sphere import angles_of

HIGHEST_ELL = 600  # foregrounds matter below this
BANDS = 6
MOST_SHOWN = 8  # channels
TAPER_SHARE = 0.8  # of the greatest distance from the mask


def save_figure(path: Path, figure: Figure) -> None:
    figure.savefig(image := io.BytesIO(), format="png", dpi=100)
    store.write_bytes(path, image.getbuffer())


def draw_channel(
    path: Path,
    channel: ChannelReader,
    data: Array,
    spectrometer: Spectrometer,
    expected: Expectation,
) -> None:
    """Draw one channel's maps, mask and depth, and its spectra beside the model's."""
    setup, patch = channel.setup, channel.patch
    names, count = spectrometer.names, len(data) + 2
    cells = [(0, k) for k in range(count)] + [(1, k) for k in range(len(names))]
    figure, axes = fixed_panels(cells, width=2.7, height=2.2)
    top, bottom = list(axes.values())[:count], list(axes.values())[count:]
    for panel, name, values in zip(top, setup.fields, data, strict=False):
        shown = crop(np.where(setup.window > 0, values, np.nan), patch.shape)
        figure.colorbar(show_map(panel, patch, shown, colour_limit(shown), name), label="µK")
    image = show_map(top[-2], patch, crop(setup.window, patch.shape), 1, "mask")
    image.set(cmap="gray", clim=(0, 1))
    figure.colorbar(image)
    levels = crop(noise_levels(channel)[0], patch.shape)
    image = show_map(top[-1], patch, levels, 1, f"depth in {setup.fields[0]}")
    image.set(cmap="viridis", clim=np.nanpercentile(levels, [0, 99]) * [0.99, 1.01])
    figure.colorbar(image, label="µK′")
    curves = {"model": expected.total, "its noise": expected.noise}
    found = spectrometer(data), spectrometer.errors(expected.total)
    draw_spectra(bottom, names, spectrometer.bands.ell, found, curves)
    if channel.config.blind and "BB" in names:
        withheld = bottom[names.index("BB")]
        withheld.clear()
        withheld.text(0.5, 0.5, "BB is withheld", ha="center")
        withheld.set_axis_off()
    save_figure(path, figure)


def _spectra(setup: FlatSetup, data: Data, bands: Bands, window: Array) -> Array:
    """D_ℓ `[pair, E and B, band]`."""
    shown = (channel.crop.maps_up(data[channel.name]) for channel in setup.channels[:MOST_SHOWN])
    each = [to_teb(setup.grid, window * maps)[-2:] for maps in shown]
    powers = [list(map(bands.power, *pair)) for pair in combinations_with_replacement(each, 2)]
    return np.array(powers) * bands.ell * (bands.ell + 1) / (2 * np.pi)


def draw_between_channels(path: Path, setup: FlatSetup, data: Data, config: Config) -> None:
    """Draw the data's spectra beside the mean and scatter of the model's."""
    lowest, highest = setup.grid.fundamental, min(HIGHEST_ELL, setup.highest_ell)
    bands = Bands(setup.grid, np.geomspace(lowest, max(highest, 6 * lowest), BANDS + 1))
    inside, names = setup.window > 0, [c.name for c in setup.channels[:MOST_SHOWN]]
    window = np.ones(inside.shape) if inside.all() else taper(inside, TAPER_SHARE)
    found = _spectra(setup, data, bands, window)
    expected = [_spectra(setup, one, bands, window) for one in gaussian_data(setup, config.seed)]
    mean, scatter = np.mean(expected, axis=0), np.std(expected, axis=0, ddof=1)
    pairs = list(combinations_with_replacement(range(len(names)), 2))
    figure, axes = fixed_panels([(j, i) for i, j in pairs], width=2.4, height=1.8)
    for pair, (i, j) in enumerate(pairs):
        panel = axes[j, i]
        for k, name in enumerate(("EE",) if config.blind else ("EE", "BB")):
            low, high = (mean[pair, k] + sign * scatter[pair, k] for sign in (-1, 1))
            panel.fill_between(
                bands.ell, low, high, color=f"C{k}", alpha=0.3, label=f"{name}, model"
            )
            panel.plot(bands.ell, found[pair, k], "o", color=f"C{k}", label=f"{name}, data")
        panel.set(
            xscale="log", yscale="log", xlabel=r"$\ell$", ylabel=r"$\mathcal{D}_\ell$ [µK$^2$]"
        )
        panel.set_title(f"{names[i]} × {names[j]}", parse_math=False, y=1)
        panel.set_xticks(ticks := np.round(bands.ell[::2], -1), [f"{tick:g}" for tick in ticks])
        panel.minorticks_off()
    legend_above(axes[0, 0])
    save_figure(path, figure)


def draw_tiling(path: Path, tiling: Tiling, extent: Extent) -> None:
    """Draw the cells of the footprint in the colour of their core, and each tile's outline."""
    figure, ((axes,),) = panels(1, width=7, height=6.5)
    tiles = [tile_of(section) for section in tiling.tiles]
    survey, along = tiles[0].survey, np.linspace(-1, 1, 20)
    square = np.hstack([[along, -1 + 0 * along], [1 + 0 * along, along]])
    square = np.hstack([square, -square])
    longitudes, latitudes = np.degrees(angles_of(extent.fit))
    for tile, section in zip(tiles, tiling.tiles, strict=True):
        colour = f"C{tile.number % 10}"
        cells = extent.fit[:, tile.core.holds_angles(longitudes % 360, latitudes)]
        x, y = np.degrees(survey.points(cells))
        axes.plot(x, y, ".", color=colour, ms=2, alpha=0.5)
        axes.text(x.mean(), y.mean(), str(tile.number), ha="center", weight="bold")
        outline = square * np.radians(section.sides_deg[::-1])[:, None] / 2
        axes.plot(*np.degrees(survey.points(tile.plane.directions(outline))), color=colour, lw=1)
    axes.plot(*np.degrees(survey.points(extent.left)), "k.", ms=2)
    longitude, latitude = tiling.tiles[0].survey_deg
    title = f"Cores and tiles about ({longitude:.0f}°, {latitude:.0f}°). Black is left out."
    axes.set(aspect="equal", xlabel="east [deg]", ylabel="north [deg]", title=title)
    axes.invert_xaxis()
    save_figure(path, figure)


def draw_tracer(path: Path, setup: FlatSetup, maps: Array) -> str:
    """Draw the tracer's map, and its spectrum beside the file's. Return a line about it."""
    assert setup.tracer and setup.traced
    tracer, (figure, ((left, middle, right),)) = setup.tracer, panels(3, width=4.2)
    shown = np.where(setup.traced.window > 0, maps[0], np.nan)
    figure.colorbar(show_map(left, setup.grid, shown, colour_limit(shown), "tracer"))
    ell, found, expected, _ = band_powers(setup, maps)
    middle.plot(ell, found, "k.", label="map")
    middle.plot(ell, expected, label="its file")
    log_axes(middle, "$L$", "$C_L$")
    used = np.arange(int(tracer.ell_min), int(min(tracer.ell_max or np.inf, len(tracer.total))))
    correlation = tracer.correlation(setup.sky.theory)[used]
    right.plot(used, correlation)
    right.set(xlabel="$L$", ylabel="correlation with κ, by its file")
    right.set_ylim(min(0, 1.05 * correlation.min()), 1)
    save_figure(path, figure)
    return (
        f"Tracer: {used[0]} ≤ L < {used[-1] + 1}, with a correlation of up to "
        f"{np.abs(correlation).max():.2f} and {np.median(found / expected):.2f} times its file's "
        f"power. Figure: {path}"
    )
