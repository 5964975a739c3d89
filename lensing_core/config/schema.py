"""The settings of a run as a whole. docs/config.md describes each one."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    model_serializer,
    model_validator,
)

from lensing_core.config import sections
from lensing_core.config.channels import ChannelSection, Stage, check_alike
from lensing_core.config.values import (
    LARGEST_COUNT,
    LONE,
    Extra,
    Integer,
    ModuleName,
    PartName,
    Ratio,
    Section,
    without_repeats,
)
from lensing_core.model.channels.tracer import TRACER

OF_LENSING = (  # the keys that ask for work on patches
    "tracer",
    "also",
    "ensemble",
    "r_grid",
    "r_posterior",
    "parameters",
    "sampling",
    "studies",
    "mock_maps",
)


class Config(Section):
    """Its maps are those of the named `channels`, each of which is whole, or else of a `lone` one.

    A file holds the keys of a lone channel at its top level. Beside named channels, such keys are
    only what those have in common, and the loader has already given them to each.
    """

    lone: ChannelSection | None = Field(None, alias="<top level>")  # as LONE
    fields: Literal["T", "QU", "TQU"]
    theory: sections.TheorySection = sections.TheorySection()
    channels: dict[PartName, ChannelSection] = {}
    foregrounds: sections.ForegroundsSection | None = None
    tracer: sections.TracerSection | None = None
    maximizer: sections.MaximizerSection = sections.MaximizerSection()
    seed: Annotated[Integer, Field(ge=0, lt=2**63)] = 1
    also: tuple[Extra, ...] = ()
    delensing: sections.DelensingSection = sections.DelensingSection()
    ensemble: sections.EnsembleSection | None = None
    mean_field: sections.MeanFieldSection = sections.MeanFieldSection()
    r_grid: Annotated[
        tuple[Ratio, ...],
        Field(max_length=1000),
        AfterValidator(lambda values: tuple(sorted({r + 0.0 for r in values}))),
    ] = ()
    r_posterior: sections.RPosteriorSection | None = None
    parameters: sections.ParametersSection | None = None
    large_scales: sections.LargeScalesSection | None = None
    sampling: sections.SamplingSection | None = None
    studies: sections.StudiesSection | None = None
    mock_maps: Annotated[Integer, Field(ge=0, le=LARGEST_COUNT)] = 0
    forecast: sections.ForecastSection | None = None
    blind: bool | None = None
    workflow: sections.WorkflowSection = sections.WorkflowSection()
    plugins: Annotated[tuple[ModuleName, ...], AfterValidator(without_repeats)] = ()
    parts: dict[PartName, "Config"] = {}

    @model_validator(mode="before")
    @classmethod
    def _with_the_lone_channel_apart(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        of_a_channel = {k: v for k, v in values.items() if k in ChannelSection.model_fields}
        others = {key: value for key, value in values.items() if key not in of_a_channel}
        return others | {LONE: None if values.get("channels") else of_a_channel}

    @model_serializer(mode="wrap")
    def _as_in_a_file(self, dump: SerializerFunctionWrapHandler) -> Any:
        settings = dump(self)
        return (settings.pop("lone", None) or {}) | settings

    @model_validator(mode="after")
    def _consistent(self, info: ValidationInfo) -> Self:
        self._check_stages(needs_maps=not (info.context or {}).get("without_maps"))
        if self.channels:
            check_alike(self.channels)
            self._check_channels()
        if self.tracer:
            self._check_tracer(self.tracer)
        if self.r_posterior and len(self.r_grid) < 2:
            raise ValueError("r_posterior needs an r_grid of two or more values")
        if "true_start" in self.also and self.is_observed:
            raise ValueError("also: true_start needs a simulation, but data.file is given")
        if self.has_mocks and self.ensemble and self.ensemble.baselines:
            raise ValueError("ensemble.baselines needs the true φ, which simulations.files lack")
        if self.parameters and self.parameters.splits and not isinstance(self.data.file, Path):
            raise ValueError("parameters.splits are halves of one map, which data.file must name")
        if self.sampling and self.has_several_patches:
            raise ValueError("sampling takes one patch: give each a part, or a run, of its own")
        if self.is_tiled and self.r_grid and not self.r_posterior:
            raise ValueError("tiles overlap, so they have no slice in r: add r_posterior to r_grid")
        if self.mock_maps and not (self.is_tiled and self.has_mocks):
            raise ValueError("mock_maps needs data.patches: auto, and mocks as simulations.files")
        if self.maximizer.start and self.has_several_patches:
            raise ValueError("maximizer.start is one map, but there are several patches")
        if any(part.parts for part in self.parts.values()):
            raise ValueError("a part cannot have parts")
        return self

    def _check_stages(self, needs_maps: bool) -> None:
        of_the_sphere = self.serving("large_scales")
        if not self.all_channels:
            if not self.large_scales:
                raise ValueError("no channel serves lensing, and there is no large_scales")
            if asked := [key for key in OF_LENSING if getattr(self, key)]:
                raise ValueError(f"{asked[0]} needs a channel that serves lensing")
        if not self.large_scales:
            if any(channel.mocks for channel in self.every_channel.values()):
                raise ValueError("mocks test the large scales, but there is no large_scales")
            return
        if not of_the_sphere:
            raise ValueError("large_scales: no channel has it in its use")
        if self.fields == "T":
            raise ValueError("large_scales fits B modes, but fields is T")
        if any(isinstance(channel.data.file, tuple) for channel in of_the_sphere.values()):
            raise ValueError(
                "large_scales takes one map from each channel, but data.file is a list"
            )
        self._check_second_stage(self.large_scales, of_the_sphere)
        if needs_maps and self.large_scales.faintest and not self.is_observed:
            raise ValueError("large_scales.faintest needs data.file: simulated dust is even")
        if needs_maps and self.all_channels and not self.is_observed:
            raise ValueError(
                "large_scales: a simulated patch has no place on the sphere, and so gives no "
                "template. Give data.file, or set use: [large_scales]"
            )

    def _check_second_stage(
        self, section: sections.LargeScalesSection, channels: dict[str, ChannelSection]
    ) -> None:
        if section.faintest and not (self.foregrounds and self.foregrounds.dust):
            raise ValueError("large_scales.faintest follows the dust, but foregrounds has none")
        if section.leave_out and len(channels) < 2:
            raise ValueError("large_scales.leave_out needs two or more channels")
        has_splits = (c.data.splits or (c.mocks and c.mocks.splits) for c in channels.values())
        if self.has_mocks and any(has_splits):
            raise ValueError(
                "simulations.files hold noise that splits would cancel. Leave one of the two out; "
                "simulations.noise_files do go with splits"
            )

    def _work_for_one_map(self) -> Iterator[str]:
        if self.maximizer.method == "coordinate":
            yield "maximizer.method: coordinate"
        yield from (f"also: {name}" for name in self.also if name != "true_start")
        if self.ensemble and self.ensemble.baselines:
            yield "ensemble.baselines"
        if self.sampling:
            yield "sampling"

    def _check_channels(self) -> None:
        if not self.is_one_map and (work := next(self._work_for_one_map(), None)):
            refused = "a tracer" if self.tracer else "several channels or foregrounds"
            raise ValueError(f"{work} takes one map of the CMB alone, not {refused}")
        if self.parameters and self.parameters.splits:
            raise ValueError(
                "parameters.splits takes one map of the CMB alone, as the top level's data.file"
            )
        if self.foregrounds and self.fields == "T":
            raise ValueError("foregrounds are polarized, but fields is T")
        for name, channel in self.channels.items():
            if self.foregrounds and not (channel.frequency_ghz or channel.bandpass_file):
                raise ValueError(
                    "foregrounds need the frequency_ghz or bandpass_file of each channel, but "
                    f"{name} has neither"
                )

    def _check_tracer(self, tracer: sections.TracerSection) -> None:
        if TRACER in self.channels:
            raise ValueError(f"channels: {TRACER} is the tracer's map, so choose another name")
        if self.is_observed and not tracer.file:
            raise ValueError("tracer.file is missing")
        if tracer.file and not self.is_observed:
            raise ValueError("tracer.file needs observed data: a simulation draws its own tracer")
        if isinstance(tracer.file, tuple) and len(tracer.file) != self.patch_count:
            raise ValueError(f"tracer.file lists {len(tracer.file)} maps, but data.file does not")
        if self.has_mocks:
            raise ValueError(
                "tracer: simulations.files have no tracer maps that follow their own lensing. "
                "Leave one of the two out; simulations.noise_files do go with a tracer"
            )

    # What holds for all channels.

    @property
    def every_channel(self) -> dict[str, ChannelSection]:
        """Those of both stages, by name."""
        return {"": self.lone} if self.lone else self.channels

    def serving(self, stage: Stage) -> dict[str, ChannelSection]:
        """Return the channels of a `stage` by name. That of a lone one is ""."""
        return {name: one for name, one in self.every_channel.items() if one.serves(stage)}

    @property
    def all_channels(self) -> dict[str, ChannelSection]:
        """All that the patches have: those that serve lensing."""
        return self.serving("lensing")

    @property
    def is_one_map(self) -> bool:
        """Whether there is one channel, named or not, that sees the CMB alone."""
        return len(self.all_channels) == 1 and not (self.foregrounds or self.tracer)

    @property
    def is_observed(self) -> bool:
        """Whether the data are read from files, rather than simulated."""
        return all(channel.data.file for channel in self.every_channel.values())

    @property
    def is_tiled(self) -> bool:
        return any(channel.data.is_tiled for channel in self.all_channels.values())

    @property
    def tile(self) -> sections.TileSection | None:
        """Of the config of one tile."""
        return next((channel.data.tile for channel in self.all_channels.values()), None)

    @property
    def patch_count(self) -> int:
        """`auto` counts as one, until its tiles are placed."""
        return max((len(one.data.each_patch()) for one in self.all_channels.values()), default=0)

    @property
    def has_several_patches(self) -> bool:
        """Whether there may be several."""
        return any(channel.data.has_several for channel in self.all_channels.values())

    @property
    def has_mocks(self) -> bool:
        return all(channel.has_mocks for channel in self.every_channel.values())

    # The keys of a config with one channel.

    @property
    def _only_channel(self) -> ChannelSection:
        first, *others = (self.all_channels or self.every_channel).values()
        if others:  # plugins may rely on getting the first; our tests make this an error
            warnings.warn("Ask one of config.channels for this.", DeprecationWarning, stacklevel=3)
        return first

    @property
    def frequency_ghz(self) -> float | None:
        return self._only_channel.frequency_ghz

    @property
    def bandpass_file(self) -> Path | None:
        return self._only_channel.bandpass_file

    @property
    def grid(self) -> sections.GridSection | None:
        return self._only_channel.grid

    @property
    def instrument(self) -> sections.InstrumentSection:
        return self._only_channel.instrument

    @property
    def mask(self) -> sections.MaskSection:
        return self._only_channel.mask

    @property
    def data(self) -> sections.DataSection:
        return self._only_channel.data

    @property
    def simulations(self) -> sections.SimulationsSection | None:
        return self._only_channel.simulations

    @property
    def highest_ell(self) -> float | None:
        """The highest `ell_max` of all channels and fields; None if one of them has none."""
        channels = self.all_channels.values()
        cuts = [cut for channel in channels for cut in channel.highest_ells(self.fields)]
        return max(filter(None, cuts)) if all(cuts) else None

    # Parts of it, and changed copies.

    def each_channel(self, stage: Stage = "lensing") -> dict[str, "Config"]:
        """Return by name the config of each channel of a `stage` alone. A lone one's is this."""
        alone: dict[str, Any] = {"channels": {}, "foregrounds": None}
        return {
            name: self if self.lone else self.model_copy(update={"lone": channel, **alone})
            for name, channel in self.serving(stage).items()
        }

    def _with_channels(self, channels: dict[str, ChannelSection]) -> "Config":
        return self.model_copy(
            update={"lone": channels[""]} if self.lone else {"channels": channels}
        )

    def each_patch(self) -> list["Config"]:
        """Return the config of each patch alone, in order."""
        of_channels = {
            name: [channel.with_data(data) for data in channel.data.each_patch()]
            for name, channel in self.all_channels.items()
        }
        configs = []
        for number in range(self.patch_count):
            config = self._with_channels({name: each[number] for name, each in of_channels.items()})
            tracer = self.tracer and self.tracer.of_patch(number)
            configs.append(config.model_copy(update={"tracer": tracer}))
        return configs

    def with_tiles(self, tiles: Sequence[sections.TileSection]) -> "Config":
        """Return a copy with these `tiles` in place of `auto`."""
        return self.changed("data", patches=tuple(tiles))

    def changed(self, section: str, **values: Any) -> "Config":
        """Return a copy with other `values` in one `section`: its own, or that of each channel."""

        def with_values(owner: Any) -> Any:
            changed = getattr(owner, section).model_copy(update=values)
            return owner.model_copy(update={section: changed})

        if section not in ChannelSection.model_fields:
            return with_values(self)
        channels = self.every_channel.items()
        return self._with_channels({name: with_values(channel) for name, channel in channels})
