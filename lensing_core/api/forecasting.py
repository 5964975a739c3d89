"""`forecast`: what a survey will measure, from its config alone."""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lensing_core import store
from lensing_core.analyses.large_scales.request import PREFIX, request_of
from lensing_core.config.loading import load_config
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.infer.estimator.newton import UnmeasuredError
from lensing_core.infer.forecast.lensing import NODES
from lensing_core.infer.forecast.survey import SurveyForecast
from lensing_core.infer.large_scales.forms import Forms
from lensing_core.model.channels.tracer import TRACER
from lensing_core.model.parameters.catalogue import R
from lensing_core.readers.simulations import input_files
from lensing_core.readers.sphere.planned import PlannedSurvey
from lensing_core.readers.tables.theory import load_theory
from lensing_core.report.numbers import percent
from lensing_core.report.pivot import definition_of_r, pivot_in_words
from lensing_core.sky.grid import Array, divide

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NUMBERS, FIGURE = "forecast.json", "forecast.png"
SQUARE_DEGREES = 360**2 / math.pi


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` foresees. It leaves out the footprint's edges, and any filter.

    Attributes
    ----------
    sigma_r, sigma_r_no_delensing
        At the config's r, with all other fitted parameters marginalized.
    sigma
        That of each fitted parameter, by name.
    lensing_left
        The share of the lensing B power, in the range of ℓ that is fitted.
    sigma_r_without
        By the name of the channel, or the "tracer", that is left out. It is infinite where the
        others could not tell the parameters apart.
    ell, kappa_power, kappa_noise
        Some L, and C_L and N_L of κ there. The noise is infinite without any channel for lensing.
    sky_fraction, where
        The area, and at which r all this holds, in words.
    """

    sigma_r: float
    sigma_r_no_delensing: float
    sigma: dict[str, float]
    lensing_left: float
    sigma_r_without: dict[str, float]
    ell: Array
    kappa_power: Array
    kappa_noise: Array
    sky_fraction: float
    where: str

    def _rows(self) -> Iterator[tuple[str, str]]:
        area = float(f"{self.sky_fraction * SQUARE_DEGREES:.3g}")
        yield "area", f"{area:,.0f} deg²"
        yield "σ(r)", f"{self.sigma_r:.2g}, {self.where}"
        yield "σ(r) without delensing", f"{self.sigma_r_no_delensing:.2g}"
        yield "lensing B power left", percent(self.lensing_left)
        if np.isfinite(noise := np.interp(100, self.ell, self.kappa_noise)):
            share = noise / np.interp(100, self.ell, self.kappa_power)
            yield "noise of κ at L = 100", f"{noise:.2g}, or {share:.2g} times its power"
        yield from ((f"σ({n})", f"{sigma:.2g}") for n, sigma in self.sigma.items() if n != R.name)
        for name, sigma in self.sigma_r_without.items():
            growth = f"{sigma:.2g}, or {percent(sigma / self.sigma_r - 1)} more"
            yield f"σ(r) without {name}", growth if math.isfinite(sigma) else "not measured"

    def __repr__(self) -> str:
        width = max(len(name) for name, _ in self._rows())
        return "\n".join(f"{name:<{width}}  {text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        rows = (f"<tr><th>{escape(a)}</th><td>{escape(b)}</td></tr>" for a, b in self._rows())
        return f"<table>{''.join(rows)}</table>"

    def figure(self) -> "Figure":
        """Return a Matplotlib figure of what each part is worth, and of the noise of κ."""
        from lensing_core.report.drawing import log_axes, panels

        has_kappa = bool(np.isfinite(self.kappa_noise).any())
        bars = {"all": self.sigma_r, "without delensing": self.sigma_r_no_delensing}
        bars |= {f"without {name}": sigma for name, sigma in self.sigma_r_without.items()}
        figure, (axes,) = panels(1 + has_kappa, width=5.5, height=max(3.5, 1 + 0.3 * len(bars)))
        shown = np.minimum(list(bars.values()), 4 * self.sigma_r_no_delensing)
        drawn = axes[0].barh(range(len(bars)), shown, color=["C0"] + ["0.65"] * (len(bars) - 1))
        axes[0].bar_label(drawn, [f" {sigma:.2g}".replace("inf", "∞") for sigma in bars.values()])
        axes[0].set_yticks(range(len(bars)), list(bars), parse_math=False)
        axes[0].set(xlabel=r"$\sigma(r)$", xlim=(0, 1.2 * shown.max()))
        axes[0].invert_yaxis()
        axes[0].set_title(f"{percent(self.lensing_left)} of the lensing B power is left")
        if has_kappa:
            axes[1].plot(self.ell, self.kappa_power, color="0.2", label="signal")
            axes[1].plot(self.ell, self.kappa_noise, color="C0", label="noise")
            log_axes(axes[1], "$L$", r"$C_L^{\kappa\kappa}$")
            axes[1].set_ylim(top=min(axes[1].get_ylim()[1], 1e3 * self.kappa_power.max()))
        return figure


def _of_a_config(config: Config) -> Forecast:
    section, request, theory = config.large_scales, request_of(config), load_theory(config)
    assert section
    if R not in request.parameters:
        kept = [parameter for parameter in request.parameters if parameter not in request.bands]
        priors = {p.name: request.priors[p.name] for p in kept if p.name in request.priors}
        request = replace(request, parameters=[R, *kept], priors=priors, simulations=len(kept) + 4)
    planned, row = PlannedSurvey(config, theory), request.parameters.index(R)
    setup = planned.setup("large_scales")
    assert setup
    forms = Forms(setup, section.ell_min, section.ell_max)
    survey = SurveyForecast(request, forms, planned.setup("lensing"), planned.cells)
    try:
        found = survey.foreseen()
    except UnmeasuredError as error:
        lost = ", ".join(error.names)
        raise InputError(
            f"{PREFIX}fit: these channels cannot tell {lost} from the other parameters, or from "
            f"each other. Add to {PREFIX}priors, or fit fewer."
        ) from None

    def sigma_r(without: str | None = None, delensing: bool = True) -> float:
        try:
            return float(survey.foreseen(without, delensing).errors.sigma[row])
        except UnmeasuredError:
            return math.inf

    names = [*config.every_channel] * (len(config.every_channel) > 1)
    names += [TRACER] * bool(config.tracer)
    needed = list(config.serving("large_scales")) if len(setup.channels) == 1 else []
    return Forecast(
        sigma_r=float(found.errors.sigma[row]),
        sigma_r_no_delensing=sigma_r(delensing=False),
        sigma=dict(zip(request.names, found.errors.sigma.tolist(), strict=True)),
        lensing_left=found.left,
        sigma_r_without={name: math.inf if name in needed else sigma_r(name) for name in names},
        ell=NODES,
        kappa_power=survey.of_lensing.deflection / 4,
        kappa_noise=np.where(found.precision > 0, divide(NODES**4 / 4, found.precision), np.inf),
        sky_fraction=planned.cells.share * planned.cells.of(setup, None).any(axis=0).sum(),
        where=f"for r = {config.theory.r:g} {pivot_in_words(config)}",
    )


def forecast(
    config: str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    changes: Sequence[str] = (),
) -> Forecast:
    """Return what a survey will measure, as `delens forecast` does. It reads no map of the sky.

    Parameters
    ----------
    config
        A YAML file, the name of a preset, or the settings themselves. Its area is that of its
        depth or its mask, or else `forecast.sky_fraction`.
    out
        A folder for forecast.json and forecast.png, if they are wanted.
    changes
        As after `--set`, such as "theory.r=0.01".
    """
    loaded = load_config(config, changes, without_maps=True)
    for name in (NUMBERS, FIGURE) if out else ():
        store.check_target(Path(out or "", name), input_files(loaded))
    found = _of_a_config(loaded)
    if out:
        store.write_json(Path(out, NUMBERS), asdict(found) | definition_of_r(loaded))
        found.figure().savefig(image := io.BytesIO(), format="png", dpi=100)
        store.write_bytes(Path(out, FIGURE), image.getbuffer())
    return found
