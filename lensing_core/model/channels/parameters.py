"""The parameters of the foregrounds."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.model import Model
from lensing_core.model.parameters import Parameter, probing_step
from lensing_core.sky import blocks


@dataclass(frozen=True)
class ForegroundSetting(Parameter):
    """The `attribute` of one `component` of the foregrounds, or without one, of them all."""

    name: str
    component: str | None
    attribute: str
    step: float
    lowest: float
    highest: float

    @property
    def reach(self) -> float:
        """The longest step of an estimate. The data's power is linear in an amplitude."""
        return np.inf if self.attribute == "amplitude" else 2 * self.step

    def is_in(self, model: Model) -> bool:
        """Return whether the model has what this parameter describes."""
        needed = [self.component] if self.component else ["dust", "synchrotron"]
        return all(model.foregrounds.named(name) for name in needed)

    def _owner(self, model: Model) -> Any:
        return model.foregrounds.named(self.component) if self.component else model.foregrounds

    def value_in(self, model: Model) -> float:
        return getattr(self._owner(model), self.attribute)

    def apply(self, model: Model, value: float) -> Model:
        changed = replace(self._owner(model), **{self.attribute: value})
        if self.component:
            changed = model.foregrounds.with_component(changed)
        return model.with_same_noise(foregrounds=changed)

    def added_power(self, model: Model) -> tuple[float, Foregrounds] | None:
        """More of a component is a sky of its own, unless it is correlated with another."""
        if self.attribute != "amplitude" or model.foregrounds.correlation:
            return None
        unit = Foregrounds().with_component(replace(self._owner(model), amplitude=1.0))
        seen = sum(
            unit.components[0].factor(bandpass) ** 2 * view.precision[-2:]
            for view, bandpass in zip(model.views, model.bandpasses, strict=True)
            if bandpass
        )
        ratio = seen * blocks.diagonal_of(unit.covariance(model.grid))
        step = probing_step(model, ratio / (1 + self.value_in(model) * ratio))
        step = max(step, self.step * self.value_in(model))
        return step, unit.with_component(replace(self._owner(model), amplitude=step))


def _of_component(component: str, short: str, betas: tuple[float, float]) -> list[Parameter]:
    return [
        # Without any power, the maps would say nothing of its other parameters.
        ForegroundSetting(f"A_{short}", component, "amplitude", 0.5, 0.01, np.inf),
        ForegroundSetting(f"alpha_{short}", component, "alpha", 0.15, -2.5, 1.0),
        ForegroundSetting(f"beta_{short}", component, "beta", 0.1, *betas),
    ]


def of_others(names: Iterable[str]) -> list[Parameter]:
    """Return the parameters of the users' own components of these names."""
    return [own for name in names for own in _of_component(name, name, (-np.inf, np.inf))]


FOREGROUND_PARAMETERS = (
    *_of_component("dust", "dust", (0.3, 3.0)),
    *_of_component("synchrotron", "sync", (-5.0, -1.5)),
    ForegroundSetting("dust_sync_correlation", None, "correlation", 0.15, -0.95, 0.95),
)
