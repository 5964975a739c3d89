"""The commands that show results: `forecast`, `unblind` and `export`."""

from argparse import Namespace
from typing import TYPE_CHECKING

from lensing_core.campaign import layout

if TYPE_CHECKING:
    from lensing_core.campaign.run import Run


def print_results(runs: dict[str, "Run"]) -> None:
    """Print what some `runs` have found."""
    from lensing_core.report.findings import lines_for_a_terminal

    print(*lines_for_a_terminal(runs), f"Report: {runs[''].folder / layout.REPORT}", sep="\n")


def forecast(arguments: Namespace) -> None:
    from lensing_core.api import forecasting

    print(forecasting.forecast(arguments.config, arguments.out, changes=arguments.set))
    if arguments.out:
        print(f"Wrote {forecasting.NUMBERS} and {forecasting.FIGURE} to {arguments.out}.")


def unblind(arguments: Namespace) -> None:
    from lensing_core.api import running

    print_results(running.unblind(arguments.folder, arguments.force))


def export(arguments: Namespace) -> None:
    from lensing_core.api import exporting

    exporting.export(arguments.result, arguments.out, arguments.iqu)
