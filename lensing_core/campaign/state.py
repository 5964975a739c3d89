"""What the folder of a run remembers: its config, and the keys that it took from a release."""

from contextlib import suppress
from pathlib import Path

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.config.schema import Config
from lensing_core.errors import InputError


def remember(config: Config, folder: Path, has_begun: bool = True) -> None:
    """Record a `config` in its run's `folder`, for `delens status`, the report and the export.

    Unless the work `has_begun`, it is only proposed. The Snakefile puts it in place when it starts
    the first job, which a dry run never does.
    """
    content = {"config": config.model_dump(mode="json"), "describes_inputs": True}
    store.write_json(folder / (layout.CONFIG if has_begun else layout.PROPOSED_CONFIG), content)
    if has_begun:
        (folder / layout.PROPOSED_CONFIG).unlink(missing_ok=True)


def recall(folder: Path) -> Config:
    """Return the config of the last run that began in this `folder`."""
    if not (folder / layout.CONFIG).is_file():
        raise InputError(f"{folder} is not the folder of a run: it has no {layout.CONFIG}.")
    return Config.model_validate(store.read_json(folder / layout.CONFIG)["config"])


def is_of_an_earlier_release(folder: Path) -> bool:
    """Return whether the last run in this `folder` was one of c734272 or before."""
    return "describes_inputs" not in store.read_json(folder / layout.CONFIG)


def read_adopted(folder: Path) -> dict[str, str]:
    """Return, for each of today's keys, the one under which a release stored its results."""
    with suppress(InputError):
        return store.read_json(folder / layout.ADOPTED)["keys"]
    return {}
