"""`delens check` for the channels of the large scales."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.analyses.large_scales.maps import nearest
from lensing_core.analyses.large_scales.request import request_of
from lensing_core.cli.check_words import optics_in_words
from lensing_core.config.schema import Config
from lensing_core.infer.large_scales.forms import Forms, in_bands
from lensing_core.infer.large_scales.simulations import Simulator
from lensing_core.infer.large_scales.small_scales import Reduction
from lensing_core.model.instrument import pixelwise
from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.model.streams import Stream
from lensing_core.readers.sphere.channel import SphereChannelReader
from lensing_core.readers.sphere.survey import aliasing_of, checked_readers, sphere_setup
from lensing_core.readers.tables.theory import load_theory
from lensing_core.sky.grid import ARCMIN, Array, divide
from lensing_core.sky.pixels import Points
from lensing_core.solve.sphere import SphereFilter

SIMULATIONS, BANDS = 8, 4
FACTOR, SIGMAS = 1.5, 5.0  # a band's power must be off by both for a warning


def _noise_levels(reader: SphereChannelReader) -> Array:
    """That of Q in each pixel in µK′, and NaN without data."""
    weights = pixelwise.diagonal(reader.weights)[-2, 0]
    return np.where(weights > 0, np.sqrt(divide(reader.pixels.areas, weights)) / ARCMIN, np.nan)


def _description(reader: SphereChannelReader, top: int) -> Iterator[str]:
    maps, levels = reader.maps, _noise_levels(reader)
    area = np.sum(reader.pixels.areas[np.isfinite(levels)]) / np.radians(1) ** 2
    yield f"{area:,.0f} deg², in pixels that hold ℓ ≤ {maps.limit}. The model goes to ℓ = {top}."
    yield f"frame: {maps.frame or 'not stated'}"
    yield from maps.assumptions
    low, middle, high = np.nanpercentile(levels, [5, 50, 95])
    yield f"noise in Q: {middle:.3g} µK′, and from {low:.3g} to {high:.3g} in nine pixels of ten"
    yield optics_in_words(reader.instrument.of("Q"))
    if splits := reader.config.data.splits:
        yield f"splits: {len(splits)}, whose differences will measure the noise"
    if matrix := reader.config.instrument.observation_matrix:
        leak = ", which leaks T into Q and U" * ("T" in reader.config.fields)
        yield f"filter: {matrix.file.name}, in {matrix.ordering} order{leak}"


def _against_simulations(setup: SphereSetup, modes: Array, config: Config) -> Iterator[str]:
    """Compare the power of E and B together, which the mask mixes."""
    assert config.large_scales
    simulator = Simulator(SphereFilter(setup), setup, config.seed, Stream.CHECK)
    edges = Forms(setup, config.large_scales.ell_min, config.large_scales.ell_max).edges(BANDS)
    data, *others = (
        in_bands(setup.multipoles.power(one[-2:]).sum(axis=0), edges)
        for one in (modes, *simulator.datasets(range(SIMULATIONS)))
    )
    logs = np.log(others)
    excess = np.log(data) - logs.mean(axis=0)
    if np.any(far := np.abs(excess) > np.maximum(np.log(FACTOR), SIGMAS * logs.std(axis=0))):
        k = int(np.argmax(np.abs(excess) * far))
        yield (
            f"At {edges[k]:g} ≤ ℓ < {edges[k + 1]:g}, Q and U have {np.exp(excess[k]):.2g} times "
            "the model's power. Check the units, the beam, the noise, the foregrounds and any "
            "filter."
        )


def _draw(path: Path, reader: SphereChannelReader, maps: Array | None) -> None:
    from io import BytesIO

    from lensing_core.report.atlas import Chart
    from lensing_core.report.drawing import colour_limit, panels

    levels = _noise_levels(reader)
    shown = np.flatnonzero(np.isfinite(levels))
    shown = shown[:: 1 + len(shown) // 10**6]
    directions = reader.pixels.directions[:, shown]
    area = reader.pixels.areas[np.isfinite(levels)].sum() / len(shown)
    chart = Chart.around(directions)
    places = nearest(Points.at(directions, area), chart.directions[:, chart.is_sky])
    layers = {"Noise in Q [µK′]": levels}
    if maps is not None:
        layers |= {"Q [µK]": maps[-2, 0], "U [µK]": maps[-1, 0]}
    figure, (axes,) = panels(len(layers), width=4.6, height=4.8)
    for panel, (title, values) in zip(axes, layers.items(), strict=True):
        picture = chart.picture_of(np.append(values[shown], np.nan)[places])
        image = chart.show(panel, picture, colour_limit(picture), title)
        if values is levels:
            image.set(cmap="viridis", clim=(0, colour_limit(picture)))
        figure.colorbar(image, ax=panel, location="bottom", shrink=0.85)
    figure.savefig(content := BytesIO(), format="png", dpi=100)
    store.write_bytes(path, content.getbuffer())


def look_at_the_sphere(config: Config, figure: Callable[[str], Path]) -> list[str]:
    """Describe and draw each channel of a `config`'s large scales, and return any warnings.

    `figure` gives the path of a channel's figure, by its name.
    """
    request_of(config)
    theory, warnings = load_theory(config), []
    for name, reader in checked_readers(config, memory_share=1.0):
        maps = reader.read_all(reader.data_files).mean(axis=0) if reader.data_files else None
        with tempfile.TemporaryDirectory() as folder:
            setup = sphere_setup(config, theory, [reader.channel(Path(folder))])
            reduction = Reduction(setup, reader.maps.limit)
            found = [aliasing_of(setup, setup.channels[0], reader.maps.limit)]
            if maps is not None:
                as_fitted = replace(setup, channels=[reduction.channel])
                found += _against_simulations(as_fitted, reduction.of_noise(maps[None])[0], config)
        lines = (f"  {line}" for line in _description(reader, reduction.channel.ell_max))
        print("Large scales" + f", channel {name}" * bool(name), *lines, sep="\n", flush=True)
        _draw(figure(name), reader, maps)
        warnings += [f"channel {name}: " * bool(name) + text for text in filter(None, found)]
    return warnings
