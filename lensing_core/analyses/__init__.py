"""The analyses that a run can do. To add one, write its module and list it here."""

from lensing_core.analyses.comparisons import Comparisons
from lensing_core.analyses.delensing import Delensing
from lensing_core.analyses.ensemble import Ensemble
from lensing_core.analyses.extra_fits import ExtraFits
from lensing_core.analyses.large_scales import LargeScales
from lensing_core.analyses.main_fit import MainFit, TheorySpectra
from lensing_core.analyses.parameters import JointParameters
from lensing_core.analyses.r_posterior import PosteriorOfR
from lensing_core.analyses.r_slice import SliceInR
from lensing_core.analyses.sampling import Sampling
from lensing_core.analyses.studies import Studies
from lensing_core.analyses.supplied import SuppliedSimulations
from lensing_core.campaign.run import Analysis
from lensing_core.config import plugins
from lensing_core.config.schema import Config

ANALYSES = (
    TheorySpectra(),
    MainFit(),
    LargeScales(),
    Delensing(),
    Comparisons(),
    ExtraFits(),
    SuppliedSimulations(),
    Ensemble(),
    SliceInR(),
    PosteriorOfR(),
    JointParameters(),
    Sampling(),
    Studies(),
)


def analyses_for(config: Config) -> list[Analysis]:
    """Return the analyses that a config asks for, in the order of the report."""
    listed = [*ANALYSES, *plugins.offered(config, "ANALYSES", Analysis)]
    return [analysis for analysis in listed if analysis.is_wanted(config)]
