"""What a plugin builds on, to add an analysis or a parameter. See docs/architecture.md."""

from lensing_core.campaign.findings import Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.model.parameters import Parameter
from lensing_core.store.results import Content

__all__ = [
    "Analysis",
    "Batch",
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
