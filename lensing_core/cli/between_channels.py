"""The figure of `delens check` with EE and BB between each pair of channels."""

import io
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.infer.comparison import taper
from lensing_core.model.model import Model
from lensing_core.model.simulation.draws import simulate
from lensing_core.report.drawing import panels
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import to_teb
from lensing_core.sky.grid import Array

SIMULATIONS = 12
HIGHEST_ELL = 600  # foregrounds matter below this
BANDS = 6
MOST_SHOWN = 8  # channels
TAPER_SHARE = 0.8  # of the greatest distance from the mask


def _spectra(model: Model, data: Array, bands: Bands, window: Array) -> Array:
    """D_ℓ `[pair, E and B, band]`."""
    pairs = zip(model.views[:MOST_SHOWN], model.by_channel(data).values(), strict=False)
    each = [to_teb(model.grid, window * view.crop.maps_up(maps))[-2:] for view, maps in pairs]
    powers = [list(map(bands.power, *pair)) for pair in combinations_with_replacement(each, 2)]
    return np.array(powers) * bands.ell * (bands.ell + 1) / (2 * np.pi)


def draw_between_channels(path: Path, model: Model, data: Array, seed: int) -> None:
    """Draw the data's spectra beside the mean and scatter of a few simulations."""
    lowest = model.grid.fundamental
    bands = Bands(model.grid, np.geomspace(lowest, max(HIGHEST_ELL, 6 * lowest), BANDS + 1))
    inside, names = model.window > 0, list(model.channels)[:MOST_SHOWN]
    window = np.ones(inside.shape) if inside.all() else taper(inside, TAPER_SHARE)
    simulated = [simulate(model, seed=seed, index=1 + k).data for k in range(SIMULATIONS)]
    found, *expected = (_spectra(model, own, bands, window) for own in (data, *simulated))
    mean, scatter = np.mean(expected, axis=0), np.std(expected, axis=0, ddof=1)
    figure, axes = panels(len(names), len(names), width=3.4, height=2.8)
    for panel in axes[np.triu_indices(len(names), 1)]:
        panel.set_axis_off()
    for pair, (i, j) in enumerate(combinations_with_replacement(range(len(names)), 2)):
        panel = axes[j, i]
        for k, name in enumerate(("EE", "BB")):
            low, high = (mean[pair, k] + sign * scatter[pair, k] for sign in (-1, 1))
            panel.fill_between(
                bands.ell, low, high, color=f"C{k}", alpha=0.3, label=f"{name}, model"
            )
            panel.plot(bands.ell, found[pair, k], "o", color=f"C{k}", label=f"{name}, data")
        panel.set(
            xscale="log", yscale="log", xlabel=r"$\ell$", ylabel=r"$\mathcal{D}_\ell$ [µK$^2$]"
        )
        panel.set_title(f"{names[i]} × {names[j]}", parse_math=False)
        panel.set_xticks(ticks := np.round(bands.ell[::2], -1), [f"{tick:g}" for tick in ticks])
    axes[0, 0].legend(fontsize="small")
    figure.savefig(image_file := io.BytesIO(), format="png", dpi=100)
    store.write_bytes(path, image_file.getbuffer())
