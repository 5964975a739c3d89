"""`delens check`: what a config reads and assumes, and whether the data look like its model."""

import logging
import math
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.campaign.forecast import slowness
from lensing_core.cli.check_figures import (
    draw_between_channels,
    draw_tiling,
    draw_tracer,
    save_figure,
)
from lensing_core.config.limits import Cost
from lensing_core.config.loading import load_config
from lensing_core.config.schema import Config
from lensing_core.infer.comparison import Expectation, Spectrometer, diagnose, expectation
from lensing_core.model.channels.tracer import TRACER
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.model.simulation.draws import simulate
from lensing_core.readers.channels import read_problem
from lensing_core.readers.footprint.extent import extent_of
from lensing_core.readers.footprint.tiling import tiling_of
from lensing_core.readers.overlap import Territory, refuse_overlaps
from lensing_core.readers.problem import Problem
from lensing_core.readers.simulations import check_supplied, input_files, supplied_files
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.readers.tracer import missed
from lensing_core.report.drawing import colour_limit, panels, show_map
from lensing_core.report.spectra import draw_spectra
from lensing_core.sky.grid import Array, divide
from lensing_core.sky.padding import crop

log = logging.getLogger(__name__)
MOST_FIGURES = 5  # of several patches: the first, and those with an alarm


def _noise_levels(problem: Problem) -> Array:
    """The white level of each component's pixels in µK′, `[component, y, x]`; NaN without data."""
    model = problem.model
    weights = model.noise.mode_weight
    floor = np.array([np.percentile(row[row > 0], 90) for row in weights])[:, None, None]
    depth = divide(model.coverage, model.window**2 if model.noise.weighting else np.ones(1))
    levels = model.grid.pixel_arcmin * np.sqrt(divide(1.0, floor * depth))
    return np.where(model.window > 0, levels, np.nan)


def _optics(instrument: Instrument) -> str:
    beam = (
        f"a beam of {instrument.beam_fwhm_arcmin:g}′" if instrument.beam_fwhm_arcmin else "no beam"
    )
    parts = ["a beam from its table" if instrument.beam is not None else beam]
    parts += ["a transfer function"] * (instrument.transfer_function is not None)
    parts += [f"a knee at ℓ = {instrument.ell_knee:g}"] if instrument.ell_knee else []
    parts += [f"{instrument.ell_min:g} ≤ ℓ < {instrument.ell_max or np.inf:g}"]
    parts += [f"|ℓx| ≥ {instrument.ell_x_min:g}"] if instrument.ell_x_min else []
    return ", ".join(parts)


def _place(problem: Problem) -> str:
    geometry, section = problem.geometry, problem.config.data
    if not geometry.header:
        return "place: none, since the data have no sky coordinates"
    plane = geometry.plane(problem.patch.shape)
    centre = f"({np.degrees(plane.longitude) % 360:.6g}°, {np.degrees(plane.latitude):.6g}°)"
    if not geometry.frame:
        return f"place: centre {centre}, in a frame that the file does not state (data.frame)"
    source = "data.frame" if section.frame else "the file's header"
    return f"place: centre {centre}, in the {geometry.frame} frame, from {source}"


def _pixel_window(problem: Problem) -> str:
    window = problem.footprint.pixel_window
    if not isinstance(window, PixelWindow):
        kind = "that of the grid's pixels" if window else "none"
    elif window.healpix:
        kind = f"that of HEALPix pixels of {window.height_arcmin:.3g}′"
    else:
        kind = f"that of pixels of {window.height_arcmin:.3g}′ × {window.width_arcmin:.3g}′"
    if problem.config.instrument.pixel_window is not None:
        return f"pixel window: {kind}, from instrument.pixel_window"
    usual = "a HEALPix or CAR map" if window else "a flat map"
    return f"pixel window: {kind}, assumed for {usual} (instrument.pixel_window)"


def _description(problem: Problem) -> Iterator[str]:
    config, model, (ny, nx) = problem.config, problem.model, problem.patch.shape
    kind = "a cut-out" if model.cut_out else "periodic"
    yield f"data: {config.data.file or 'simulation 0'}, {config.fields}, taken to be {kind}"
    if bandpass := read_bandpass(config):
        origin = config.bandpass_file or "frequency_ghz"
        yield f"frequency: {bandpass.centre_ghz:.4g} GHz, from {origin}"
    yield _place(problem)
    yield from problem.footprint.assumptions
    yield _pixel_window(problem)
    padded = " × ".join(map(str, model.grid.shape))
    yield f"grid: {ny} × {nx} pixels of {model.grid.pixel_arcmin:.4g}′, fitted on {padded}"
    area = np.count_nonzero(model.window) * (model.grid.pixel_arcmin / 60) ** 2
    share = np.count_nonzero(model.window) / (ny * nx)
    yield f"mask: {share:.0%} of the pixels have data, {area:.3g} deg²"
    for name, levels in zip(config.fields.replace("U", ""), _noise_levels(problem), strict=False):
        low, median, high = np.nanpercentile(levels, [5, 50, 95])
        spread = f" ({low:.3g} to {high:.3g})" if high > 1.01 * low else ""
        label = "T" if name == "T" else "Q and U"
        yield f"{label}: {median:.3g} µK′{spread}, {_optics(model.only_instrument().of(name))}"
    source = "CAMB" if config.theory.camb else config.theory.unlensed or "Planck 2015"
    yield f"theory: {source}, r = {config.theory.r:g}; {model.dof} degrees of freedom"
    if config.simulations:
        kind = config.simulations.key.replace("_", " ")
        yield f"simulations: {len(supplied_files(config))} {kind}"


def _draw(
    path: Path, problem: Problem, data: Array, spectrometer: Spectrometer, expected: Expectation
) -> None:
    model, patch = problem.model, problem.patch
    figure, (top, bottom) = panels(len(data) + 2, 2, width=3.6, height=3.3)
    for panel, name, values in zip(top, model.fields, data, strict=False):
        shown = crop(np.where(model.window > 0, values, np.nan), patch.shape)
        figure.colorbar(show_map(panel, patch, shown, colour_limit(shown), name), label="µK")
    image = show_map(top[-2], patch, crop(model.window, patch.shape), 1, "mask")
    image.set(cmap="gray", clim=(0, 1))
    figure.colorbar(image)
    levels = crop(_noise_levels(problem)[0], patch.shape)
    image = show_map(top[-1], patch, levels, 1, f"depth in {model.fields[0]}")
    image.set(cmap="viridis", clim=np.nanpercentile(levels, [0, 99]) * [0.99, 1.01])
    figure.colorbar(image, label="µK′")
    names, curves = spectrometer.names, {"model": expected.total, "its noise": expected.noise}
    found = spectrometer(data), spectrometer.errors(expected.total)
    draw_spectra(bottom[: len(names)], names, spectrometer.bands.ell, found, curves)
    for panel in bottom[len(names) :]:
        panel.set_axis_off()
    save_figure(path, figure)


def _check_channel(
    problem: Problem, data: Array, label: str, path: Path | None, always: bool
) -> int:
    """Describe one channel of a patch, and return the number of its alarms.

    Its figure goes to `path`, if there is one, and if there are alarms or it is `always` wanted.
    """
    model = problem.model
    if model.supplied:
        model.supplied.maps(0)
    lines = [f"  {line}" for line in _description(problem)]
    print(*filter(None, [label[:1].upper() + label[1:]]), *lines, sep="\n", flush=True)
    spectrometer = Spectrometer(model)
    expected = expectation(model, spectrometer, problem.config.seed)
    found = diagnose(model, data, spectrometer, expected)
    for alarm in found:
        log.warning(f"{label}: {alarm}" if label else alarm)
    if path and (found or always):
        _draw(path, problem, data, spectrometer, expected)
        print(f"  figure: {path}")
    return len(found)


def _patches_of(config: Config, figure: Path) -> list[Config]:
    """Return the config of each patch. Tiles are described first, and drawn."""
    if not config.is_tiled:
        return config.each_patch()
    tiling = tiling_of(config)
    configs = config.with_tiles(tiling.tiles).each_patch()
    print(f"Tiling: {tiling.describe()}")
    for tile in tiling.tiles:
        place, (height, width) = f"({tile.ra_deg:.1f}°, {tile.dec_deg:.1f}°)", tile.sides_deg
        print(f"  tile {tile.number}: {height:.1f}° × {width:.1f}° about {place}")
    draw_tiling(figure, tiling, extent_of(config))
    print(f"  figure: {figure}", flush=True)
    return configs


def _cost_of_the_tiles(costs: Sequence[Cost], fields: str) -> str:
    seconds = slowness() * sum(cost.seconds * cost.inference_share(fields) for cost in costs)
    return (
        f"One fit of all tiles takes about {math.ceil(seconds)} core-seconds, and a job needs "
        f"{max(cost.memory for cost in costs) / 2**30:.1f} GiB. `delens run --dry-run` gives the "
        "cost of the whole run."
    )


def check(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.set)
    out = arguments.out if arguments.out.suffix.lower() == ".png" else arguments.out / "check.png"
    store.check_target(out, [Path(arguments.config), *input_files(config)])
    check_supplied(config)
    configs, territories, theory = _patches_of(config, out.with_stem(f"{out.stem}-tiles")), [], None
    has_tracer, costs = False, []
    figures = alarms = 0
    for number, own in enumerate(configs):
        problem = read_problem(own, memory_share=0.3, number=number)
        problem.theory = theory = theory or problem.theory
        model, several = problem.model, len(configs) > 1
        data = problem.prepared(None) if own.data.file else simulate(model, seed=config.seed).data
        stem, found = f"{out.stem}-{number:03d}" if several else out.stem, 0
        each, kind = model.by_channel(data), "tile" if model.tile else "patch"
        if model.traced and not has_tracer:
            has_tracer = True
            print(draw_tracer(out.with_stem(f"{out.stem}-{TRACER}"), model, each[TRACER]))
        for name, maps in zip(problem.channels, each.values(), strict=False):
            label = ", ".join([f"{kind} {number}"] * several + [f"channel {name}"] * bool(name))
            path = out.with_stem(f"{stem}-{name}" if name else stem)
            wanted = path if figures < MOST_FIGURES else None
            found += _check_channel(problem.channels[name], maps, label, wanted, not number)
        if len(model.channels) > bool(model.tracer) and model.fields != "T" and not number:
            draw_between_channels(out.with_stem(stem), model, data, config.seed)
            print(f"The spectra between channels: {out.with_stem(stem)}")
        figures += bool(found or not number)
        alarms += found
        costs.append(problem.cost)
        territories += [Territory.of(problem.footprint)] if several and not model.tile else []
    refuse_overlaps(territories)
    if config.tracer and not has_tracer:
        raise missed(config.tracer)
    if config.is_tiled:
        print(_cost_of_the_tiles(costs, config.fields))
    print("See the warnings above." if alarms else "The data's spectra agree with the model's.")
