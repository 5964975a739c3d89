"""Figures of the foregrounds: their maps, and their spectra in frequency."""

from itertools import cycle

import numpy as np

from lensing_core.analyses.main_fit.maps import grid_of
from lensing_core.campaign.findings import Plate
from lensing_core.config.schema import Config
from lensing_core.model.channels.bandpass import Bandpass
from lensing_core.model.channels.foregrounds import PIVOT_ELL
from lensing_core.readers.foregrounds import foregrounds_of
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.report.drawing import log_axes, map_columns, panels
from lensing_core.store.files import Record

COLOURS = ("C3", "C0", "C2", "C1", "C4")
TENSOR_POWER = 7e-4  # D_ℓ of BB in µK² at the pivot ℓ, for r = 0.01


def components_plate(config: Config, data: Record, maximum: Record) -> Plate:
    sources = {"True": data.group("truth"), "Recovered": maximum.arrays}
    sources = {row: maps for row, maps in sources.items() if maps}
    seen = np.where(data["mask"] > 0, 1, np.nan)
    columns = [
        (
            f"{kind.name} {stokes}",
            f"µK at {kind.pivot_ghz:g} GHz",
            [seen * maps[kind.name][k] for maps in sources.values()],
        )
        for kind in foregrounds_of(config).sources
        for k, stokes in enumerate("QU")
    ]
    caption = (
        "Look for smooth maps, which are strongest on large scales. A component that no channel "
        "measures well comes out faint. The CMB's fine pattern in one of them would mean that a "
        "channel's gain, beam or frequency is wrong."
    )
    figure = map_columns(grid_of(data), list(sources), columns)
    return Plate("foregrounds", "The foregrounds", caption, figure)


def seds_plate(config: Config) -> Plate:
    figure, ((axes,),) = panels(1, width=7, height=4)
    bandpasses = [band for band in map(read_bandpass, config.each_channel().values()) if band]
    centres = [band.centre_ghz for band in bandpasses]
    frequencies = np.geomspace(min(20, 0.8 * min(centres)), max(400, 1.2 * max(centres)), 100)
    for colour, component in zip(cycle(COLOURS), foregrounds_of(config).sources):
        curve, points = (
            [component.amplitude * component.factor(band) ** 2 for band in bands]
            for bands in (map(Bandpass, frequencies), bandpasses)
        )
        axes.plot(frequencies, curve, colour, label=component.name)
        axes.plot(centres, points, "o", color=colour)
    axes.axhline(TENSOR_POWER, color="0.3", ls="--", label="tensor modes of about r = 0.01")
    log_axes(axes, "frequency [GHz]", rf"$\mathcal{{D}}_{{{PIVOT_ELL}}}^{{BB}}$ [$\mu$K$^2$]")
    axes.set_xticks(ticks := [20, 50, 100, 200, 400], map(str, ticks))
    caption = (
        "At the config's values, in µK of the CMB. The dots are the channels. Each foreground "
        "needs one channel where it is far stronger than in the others; without that, it cannot "
        "be told from tensor modes."
    )
    return Plate("seds", "The foregrounds against frequency", caption, figure)
