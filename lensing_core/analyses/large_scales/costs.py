"""What the tasks of the large scales cost, from the headers of their files and a coarse look."""

from dataclasses import dataclass

import numpy as np

from lensing_core.campaign.tasks import Effort
from lensing_core.config.limits import BASE_BYTES
from lensing_core.config.schema import Config
from lensing_core.infer.large_scales.small_scales import HIGHEST_ELL, LEAST_MODEL_REACH, model_reach
from lensing_core.readers.sphere.channel import matrix_file_of
from lensing_core.readers.sphere.maps import Glance, glance_at
from lensing_core.readers.sphere.matrix import ENTRY_BYTES
from lensing_core.sky.grid import ARCMIN
from lensing_core.sky.harmonic_table import MOST_BYTES

# The seconds are those of the reference machine, to which `--dry-run` compares the user's.
STEPS = 65  # of a solve
SHARE_WITHOUT_E = 0.4  # of those, for noise or B alone: most go to the bright E
FINE_STEPS = 25  # of that which finds the small scales
SECONDS_PER_ELL_CUBED = 6.5e-10  # of a transform of the whole sky by ducc0
TABLE_SHARE = 0.25  # of that, for one of a batch from a table
TABLE_BYTES_PER_ELL_CUBED = 5.5
SECONDS_PER_MODE = 4.5e-8  # of one channel in one step, beside its transforms
SECONDS_PER_ENTRY = 3e-9  # of a matrix, for one product
PRODUCTS = 6  # in one step
BEAM_SIGMAS = 4  # at so many σ in ℓ, a beam has left no sky
BYTES_PER_PIXEL = 250
BYTES_PER_MODE = 150  # of one channel in one solve


@dataclass(frozen=True)
class _Channel:
    glance: Glance
    reach: float
    entries: int

    @classmethod
    def of(cls, config: Config) -> "_Channel":
        glance, matrix = glance_at(config), matrix_file_of(config)
        width = (config.instrument.of_polarization().beam_fwhm_arcmin or 1) * ARCMIN
        reach = min(glance.limit, HIGHEST_ELL, BEAM_SIGMAS * np.sqrt(8 * np.log(2)) / width)
        return cls(glance, reach, matrix.entries if matrix else 0)

    def table_bytes(self, ell_max: float) -> float:
        """Of its table of harmonics, or zero if that would be too large."""
        size = TABLE_BYTES_PER_ELL_CUBED * min(ell_max, self.reach) ** 3 * self.glance.ring_share
        return size * (size < MOST_BYTES)

    def seconds(self, ell_max: float, in_a_batch: bool) -> float:
        """Of one step of one solve."""
        ell = min(ell_max, self.reach)
        transforms = 2 * SECONDS_PER_ELL_CUBED * ell**3 * self.glance.ring_share
        transforms *= TABLE_SHARE if in_a_batch and self.table_bytes(ell_max) else 1
        return transforms + SECONDS_PER_MODE * ell**2 + PRODUCTS * SECONDS_PER_ENTRY * self.entries


def of_reduction(config: Config, datasets: int = 1) -> Effort:
    """Return the cost of taking the small scales off so many `datasets` of a channel's `config`."""
    channel = _Channel.of(config)
    memory = BYTES_PER_PIXEL * channel.glance.pixels + BYTES_PER_MODE * channel.reach**2
    seconds = 1 + 2e-6 * channel.glance.pixels + 1e-7 * channel.entries
    if config.data.file and channel.reach > LEAST_MODEL_REACH:
        seconds += datasets * FINE_STEPS * channel.seconds(HIGHEST_ELL, datasets > 1)
        memory += (datasets > 1) * (channel.table_bytes(HIGHEST_ELL) + 1e9)
    return Effort(seconds=seconds, memory=BASE_BYTES + memory + ENTRY_BYTES * channel.entries)


class SolveCosts:
    """Those of the joint solves of a `config`'s channels."""

    def __init__(self, config: Config) -> None:
        assert config.large_scales
        channels = [_Channel.of(one) for one in config.each_channel("large_scales").values()]
        top = min(model_reach(config.large_scales.ell_max), max(c.reach for c in channels))
        self.sky_fraction = max(channel.glance.sky_fraction for channel in channels)
        each = [channel.seconds(top, True) for channel in channels]
        of_the_remainder = max(each) * bool(config.all_channels)  # its map of amplitude
        self._seconds = STEPS * (sum(each) + of_the_remainder)
        self._bytes = BYTES_PER_MODE * top**2 * len(channels)
        self._fixed = BASE_BYTES + 8 * (top * len(channels)) ** 2
        self._fixed += sum(channel.table_bytes(top) for channel in channels)
        self._fixed += ENTRY_BYTES * sum(channel.entries for channel in channels)

    def of(self, solves: float, together: int) -> tuple[float, float]:
        """Return the seconds and bytes of so many `solves`, of which so many run `together`."""
        return 1 + solves * self._seconds, self._fixed + together * self._bytes
