"""The parameters of the foregrounds."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lensing_core.model.channels.foregrounds import Component, Foregrounds
from lensing_core.model.parameters.base import AnySetup, BaseParameter
from lensing_core.model.setup import Setup
from lensing_core.model.sky import Sky


@dataclass(frozen=True)
class ForegroundSetting(BaseParameter):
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

    def is_among(self, foregrounds: Foregrounds) -> bool:
        """Return whether some `foregrounds` have what this parameter describes."""
        needed = [self.component] if self.component else ["dust", "synchrotron"]
        return all(foregrounds.named(name) for name in needed)

    def _owner(self, sky: Sky) -> Any:
        return sky.foregrounds.named(self.component) if self.component else sky.foregrounds

    def value_among(self, foregrounds: Foregrounds) -> float:
        """Return its value among some `foregrounds`. A variance that is left out is zero."""
        owner = foregrounds.named(self.component) if self.component else foregrounds
        return getattr(owner, self.attribute) or 0.0

    def value_of(self, setup: Setup) -> float:
        return self.value_among(setup.sky.foregrounds)

    def move(self, setup: AnySetup, value: float) -> AnySetup:
        changed = replace(self._owner(setup.sky), **{self.attribute: value})
        if self.component:
            changed = setup.sky.foregrounds.with_component(changed)
        return setup.with_sky(foregrounds=changed)

    def added_sky(self, setup: Setup) -> tuple[float, Foregrounds] | None:
        """More of a component is a sky of its own, unless it is correlated with another."""
        if self.attribute != "amplitude" or setup.sky.foregrounds.correlation:
            return None
        component, value = self._owner(setup.sky), self.value_of(setup)
        unit = Foregrounds().with_component(replace(component, amplitude=1.0))
        step = max(setup.least_step(unit, value), self.step * value)
        return step, unit.with_component(replace(component, amplitude=step))


@dataclass(frozen=True)
class BetaVariance(ForegroundSetting):
    """The variance of a component's β over the sky, which is the amplitude of its moment."""

    @property
    def reach(self) -> float:
        return np.inf

    def unit_in(self, foregrounds: Foregrounds) -> Component:
        """Return its moment among some `foregrounds`, at a variance of 1."""
        source = foregrounds.named(self.component or "")
        assert source
        return source.moment(1.0)

    def added_sky(self, setup: Setup) -> tuple[float, Foregrounds]:
        unit, value = self.unit_in(setup.sky.foregrounds), self.value_of(setup)
        step = max(setup.least_step(Foregrounds(others=[unit]), value), value)
        return step, Foregrounds(others=[replace(unit, amplitude=step * unit.amplitude)])


class _Moments(BaseParameter):
    """1 if the sky has the moments that its foregrounds ask for, and 0 if they are left out."""

    name = "moments"

    def value_of(self, setup: Setup) -> float:
        foregrounds = setup.sky.foregrounds
        return float(len(foregrounds.components) > len(foregrounds.sources))

    def move(self, setup: AnySetup, value: float) -> AnySetup:
        without = setup.sky.foregrounds.without_moments()
        return setup if value else setup.with_sky(foregrounds=without)


MOMENTS = _Moments()


def _of_component(component: str, short: str, betas: tuple[float, float]) -> list[BaseParameter]:
    return [
        # Without any power, the maps would say nothing of its other parameters.
        ForegroundSetting(f"A_{short}", component, "amplitude", 0.5, 0.01, np.inf),
        ForegroundSetting(f"alpha_{short}", component, "alpha", 0.15, -2.5, 1.0),
        ForegroundSetting(f"beta_{short}", component, "beta", 0.1, *betas),
        BetaVariance(f"beta_variance_{short}", component, "beta_variance", 0.01, 0.0, np.inf),
    ]


def of_others(names: Iterable[str]) -> list[BaseParameter]:
    """Return the parameters of the users' own components of these names."""
    return [p for name in names for p in _of_component(name, name, (-np.inf, np.inf))]


FOREGROUND_PARAMETERS = (
    *_of_component("dust", "dust", (0.3, 3.0)),
    *_of_component("synchrotron", "sync", (-5.0, -1.5)),
    ForegroundSetting("dust_sync_correlation", None, "correlation", 0.15, -0.95, 0.95),
)
