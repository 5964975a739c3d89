"""`delens example`: write a mock survey to try the product on."""

import logging
import shlex
from argparse import Namespace

from lensing_core import store
from lensing_core.campaign.jobs.launch import usable_cores
from lensing_core.errors import InputError
from lensing_core.example.files import CONFIG, true_values, write_survey

log = logging.getLogger(__name__)


def example(arguments: Namespace) -> None:
    folder = arguments.folder
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        what = "has files in it" if folder.is_dir() else "is a file"
        raise InputError(f"{folder} {what}, and nothing is overwritten. Name a new folder.")
    store.check_target(folder / CONFIG, [])
    log.info("Lensing a sky and observing it.")
    write_survey(folder, usable_cores())
    values = ", ".join(f"{name} = {value:g}" for name, value in true_values().items())
    print(
        f"Wrote a mock survey to {folder}. The true values are {values}. Next:\n",
        f"    cd {shlex.quote(str(folder))}",
        f"    delens forecast {CONFIG}",
        f"    delens check {CONFIG}",
        f"    delens run {CONFIG} --out results",
        "    delens export results --out results/maps",
        sep="\n",
    )
