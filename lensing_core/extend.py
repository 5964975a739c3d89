"""For plugins that add an analysis, a parameter or a foreground. See docs/architecture.md."""

from lensing_core.campaign.findings import Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.model.channels.foregrounds import Component
from lensing_core.model.parameters import Parameter
from lensing_core.store.results import Content

__all__ = [
    "Analysis",
    "Batch",
    "Component",
    "Content",
    "Effort",
    "Parameter",
    "Planner",
    "Plate",
    "Rule",
    "Run",
    "Verdict",
    "Worker",
]
