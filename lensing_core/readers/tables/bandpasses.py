"""A channel's bandpass, from its frequency or from a table of GHz and response."""

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.channels.bandpass import Bandpass
from lensing_core.readers.tables.binary import read_table


def read_bandpass(config: Config) -> Bandpass | None:
    """Return that of a config of one channel, if it has any. Further columns are ignored."""
    if not (path := config.bandpass_file):
        return Bandpass(config.frequency_ghz) if config.frequency_ghz else None
    columns = read_table(path)[0].without_text().columns
    if len(columns) < 2:
        raise InputError(f"{path} needs two columns: the frequency in GHz, and the response.")
    ghz, response = columns[:2, np.argsort(columns[0])]
    try:
        return Bandpass(ghz, response)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
