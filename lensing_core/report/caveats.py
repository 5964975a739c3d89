"""What must be said beside an estimate of r, wherever it is shown."""

from collections.abc import Iterator
from typing import Any

from lensing_core.campaign.analysis import Verdict
from lensing_core.config.schema import Config

NO_FOREGROUNDS = (
    "This r holds for a cleaned map only: there is no model of foregrounds. Even the faintest dust "
    "raises r by several σ, and χ² does not show it."
)


def caveats_on_r(config: Config) -> list[str]:
    """Return the sentences for a summary to hold as `caveats`. A simulation has no foregrounds."""
    return [NO_FOREGROUNDS] if config.data.file else []


def caveat_verdicts(summary: dict[str, Any]) -> Iterator[Verdict]:
    """Yield a row of the report for each of a summary's `caveats`."""
    return (Verdict("Foregrounds", None, text) for text in summary.get("caveats", ()))
