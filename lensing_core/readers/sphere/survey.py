"""All channels of the large scales: their setup, and what they must have in common."""

from collections.abc import Iterator, Mapping, Sequence

from lensing_core.config.channels import naming
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.infer.large_scales.small_scales import HIGHEST_ELL, sky_over_noise
from lensing_core.model.sky import Sky
from lensing_core.model.spectra.theory import Theory
from lensing_core.model.sphere.channel import SphereChannel
from lensing_core.model.sphere.remainder import Remainder
from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.readers.channels import refuse_twins
from lensing_core.readers.foregrounds import foregrounds_of
from lensing_core.readers.simulations import mock_files
from lensing_core.readers.sphere.channel import SphereChannelReader, matrix_file_of
from lensing_core.readers.sphere.maps import source_of

USUAL_RANGE = (30.0, 300.0)
ALIASED = 1.0  # E's power over the noise at the pixels' highest ℓ, above which it is a worry


def solved_range(config: Config) -> tuple[float, float]:
    """Return the range of ℓ that a `config`'s solves serve. Any range within it can reuse them."""
    assert config.large_scales
    low, high = config.large_scales.ell_min, config.large_scales.ell_max
    return min(low, USUAL_RANGE[0]), max(high, USUAL_RANGE[1])


def sphere_setup(
    config: Config,
    theory: Theory,
    channels: Sequence[SphereChannel],
    remainder: Remainder | None = None,
) -> SphereSetup:
    """Return that of a `config` with this `theory`, these `channels` and any `remainder`."""
    fields = max((channel.fields for channel in channels), key=len)
    length = min(theory.unlensed.shape[1], theory.after_lensing.shape[1])
    return SphereSetup(
        Sky(fields, theory, config.theory.r, foregrounds_of(config)),
        channels,
        lensing=theory.after_lensing[:, :length] - theory.unlensed[:, :length],
        ell_min=solved_range(config)[0],
        ell_max=solved_range(config)[1],
        remainder=remainder,
    )


def aliasing_of(setup: SphereSetup, channel: SphereChannel, limit: int) -> str:
    """Return a warning if the pixels of a `setup`'s `channel` end at a `limit` before its sky."""
    if limit >= HIGHEST_ELL or (ratio := sky_over_noise(setup, channel, limit)[-1]) < ALIASED:
        return ""
    return (
        f"The pixels{f' of {channel.name}' * bool(channel.name)} end at ℓ = {limit}, where E is "
        f"still {ratio:.2g} times the noise. Any sky beyond that is aliased into B, and raises r. "
        "Use finer pixels, unless the map was cut off in ℓ before it was made coarse."
    )


def _refuse_other_frames(frames: Mapping[str, str]) -> None:
    stated = {frame: name for name, frame in frames.items() if frame}
    if len(stated) > 1:
        (first, one), (second, other) = list(stated.items())[:2]
        raise InputError(
            f"large_scales needs one frame, but {one} is {first} and {other} {second}."
        )


def checked_readers(
    config: Config, memory_share: float, lensing_frame: str = ""
) -> Iterator[tuple[str, SphereChannelReader]]:
    """Yield each channel of a `config`'s large scales by name, or refuse bad input.

    `memory_share` is the part of a job's memory that must be free here, and `lensing_frame` is
    that of any tiles. The last checks come after the last channel.
    """
    assert config.large_scales
    each, frames, limits = config.each_channel("large_scales"), {"the tiles": lensing_frame}, {}
    refuse_twins({name: one.data.file for name, one in each.items()})
    for name, alone in each.items():
        with naming(name):
            if matrix := matrix_file_of(alone):
                matrix.check_memory(memory_share)
            reader = SphereChannelReader(name, alone)
            if alone.data.splits:
                reader.read_all(alone.data.splits)
            for files in mock_files(alone.lone)[:1]:  # the jobs read the others
                reader.read_all(files)
        frames[name or "the map"] = reader.maps.frame
        limits[source_of(alone)[0] or "grid"] = reader.maps.limit
        yield name, reader
    _refuse_other_frames(frames)
    finest, limit = max(limits.items(), key=lambda item: item[1])
    if config.large_scales.ell_max > limit + 1:
        raise InputError(
            f"large_scales.ell_max is {config.large_scales.ell_max:g}, but the pixels of {finest} "
            f"hold only ℓ ≤ {limit}. Lower it to {limit + 1} or less, or use a finer map."
        )
