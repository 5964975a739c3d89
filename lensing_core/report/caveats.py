"""What must be said about foregrounds beside a result, wherever it is shown."""

from collections.abc import Iterator
from typing import Any

from lensing_core.campaign.findings import Verdict
from lensing_core.config.schema import Config

NO_FOREGROUNDS = (
    "This r holds for a cleaned map only: there is no model of foregrounds. Even the faintest dust "
    "raises r by several σ, and χ² does not show it."
)
NONE_IN_T = "T has no model of foregrounds: it is taken to hold the CMB alone, in every channel."


def caveats_on_t(config: Config) -> list[str]:
    """Return what must be said of a `config` whose foregrounds are in polarization only."""
    return [NONE_IN_T] if config.foregrounds and "T" in config.fields else []


def caveats_on_r(config: Config) -> list[str]:
    """Return the `caveats` of a `config`'s summary. A simulation has no foregrounds."""
    return [NO_FOREGROUNDS] if config.is_observed and not config.foregrounds else []


def caveat_verdicts(summary: dict[str, Any]) -> Iterator[Verdict]:
    """Yield a row of the report for each of a summary's `caveats`."""
    return (Verdict("Foregrounds", None, text) for text in summary.get("caveats", ()))
