"""For adding an analysis, a parameter, a foreground or an effect. See docs/architecture.md."""

from lensing_core.campaign.findings import Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.model.channels.foregrounds import Component
from lensing_core.model.operators import Operator
from lensing_core.model.parameters.plugin import Parameter
from lensing_core.store.results import Content

__all__ = [
    "Analysis",
    "Batch",
    "Component",
    "Content",
    "Effort",
    "Operator",
    "Parameter",
    "Planner",
    "Plate",
    "Rule",
    "Run",
    "Verdict",
    "Worker",
]
