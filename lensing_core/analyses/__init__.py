"""The analyses that a run can do. To add one, write its module and list it here."""

from importlib import import_module

from lensing_core.campaign.analysis import Analysis
from lensing_core.config import plugins
from lensing_core.config.schema import Config

# Each has its module, its class, and the part of a config without which it is not even imported.
ANALYSES = (
    ("main_fit", "TheorySpectra", "theory"),
    ("main_fit", "MainFit", "all_channels"),
    ("large_scales", "LargeScales", "large_scales"),
    ("delensing", "Delensing", "all_channels"),
    ("comparisons", "Comparisons", "all_channels"),
    ("extra_fits", "ExtraFits", "also"),
    ("supplied", "SuppliedSimulations", "all_channels"),
    ("ensemble", "Ensemble", "ensemble"),
    ("r_slice", "SliceInR", "r_grid"),
    ("r_posterior", "PosteriorOfR", "r_posterior"),
    ("parameters", "JointParameters", "parameters"),
    ("sampling", "Sampling", "sampling"),
    ("studies", "Studies", "studies"),
)


def analyses_for(config: Config) -> list[Analysis]:
    """Return the analyses that a config asks for, in the order of the report."""
    ours = [
        getattr(import_module(f"{__name__}.{module}"), name)()
        for module, name, needed in ANALYSES
        if getattr(config, needed)
    ]
    listed = [*ours, *plugins.offered(config, "ANALYSES", Analysis)]
    return [analysis for analysis in listed if analysis.is_wanted(config)]
