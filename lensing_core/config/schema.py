"""The settings of a run. docs/config.md describes each one."""

import glob
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    StringConstraints,
    Tag,
    ValidationInfo,
    model_validator,
)

from lensing_core.config.channels import check_channels
from lensing_core.config.choices import chosen_like, file_of
from lensing_core.errors import InputError
from lensing_core.sky.grid import Grid

LARGEST_SIDE = 8192
LARGEST_COUNT = 100_000
MOST_PATCHES = 1000
MOST_BANDS = 200
FORMS = ("<one>", "<several>")  # of data.file; pydantic puts them into the path of an error


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value


def _without_separators(value: Any) -> Any:
    """3,000 is three thousand where only a count or a multipole can be meant."""
    if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}([, '’]\d{3})+", value):
        return re.sub(r"\D", "", value)
    return _not_a_switch(value)


def _words(annotation: Any) -> list[str]:
    """The words that a setting can be."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [word for part in get_args(annotation) for word in _words(part)]


def _in_our_case(value: Any, words: list[str]) -> Any:
    if isinstance(value, list):
        return [_in_our_case(entry, words) for entry in value]
    return next((w for w in words if isinstance(value, str) and w.lower() == value.lower()), value)


def _patterns(value: Any, info: ValidationInfo) -> Any:
    """One pattern or several, as absolute ones."""
    patterns = [value] if isinstance(value, str) else value
    if not info.context or not isinstance(patterns, list):
        return patterns
    folder = Path(glob.escape(str(info.context["folder"])))
    return [str(folder / Path(p).expanduser()) if isinstance(p, str) else p for p in patterns]


def _located(path: Path, info: ValidationInfo) -> Path:
    if not info.context:  # a stored config, whose paths are absolute
        return path
    path = info.context["folder"] / path.expanduser()
    if not (file := file_of(path)).is_file():
        raise ValueError(f"{file} is a folder" if file.is_dir() else f"there is no file {file}")
    return chosen_like(file.resolve(), path)


def _sexagesimal(value: Any) -> float | None:
    """The number that is written as units:minutes or units:minutes:seconds, if it is."""
    match = re.fullmatch(r"([-+]?)(\d+):(?:([0-5]?\d):)?([0-5]?\d(?:\.\d*)?)", str(value).strip())
    if not match:
        return None
    parts = [float(part) for part in match.groups()[1:] if part]
    return (-1 if match[1] == "-" else 1) * sum(part / 60**k for k, part in enumerate(parts))


def _in_degrees(value: Any) -> Any:
    return value if (angle := _sexagesimal(value)) is None else angle


def _not_in_hours(value: Any) -> Any:
    if (angle := _sexagesimal(value)) is not None:
        raise ValueError(
            f"{value} could be in hours or in degrees; write {15 * angle:.7g} if it is in hours, "
            f"or {angle:.7g} if not"
        )
    return value


def _without_repeats(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


Number = Annotated[float, BeforeValidator(_not_a_switch)]
Integer = Annotated[int, BeforeValidator(_without_separators)]
Multipole = Annotated[float, BeforeValidator(_without_separators), Field(ge=0, le=1e9)]
Positive = Annotated[Number, Field(gt=0, le=1e9)]
NotNegative = Annotated[Number, Field(ge=0, le=1e9)]
Count = Annotated[Integer, Field(ge=1, le=LARGEST_COUNT)]
Several = Annotated[Integer, Field(ge=2, le=LARGEST_COUNT)]
Side = Annotated[Integer, Field(ge=2, le=LARGEST_SIDE)]
Ratio = Annotated[Number, Field(ge=0, le=100)]
File = Annotated[Path, AfterValidator(_located)]
Files = Annotated[
    Annotated[File, Tag(FORMS[0])]
    | Annotated[tuple[File, ...], Field(min_length=1, max_length=MOST_PATCHES), Tag(FORMS[1])],
    Discriminator(lambda value: FORMS[isinstance(value, list | tuple)]),
    AfterValidator(
        lambda value: value[0] if isinstance(value, tuple) and len(value) == 1 else value
    ),
]
PartName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9_]{1,40}$")]
ModuleName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z_]\w*(\.\w+)*$")]
SlurmName = Annotated[
    str,
    BeforeValidator(lambda value: str(value) if type(value) is int else value),
    StringConstraints(pattern=r"^\w[\w.,@+-]*$"),
]
Frame = Literal["equatorial", "galactic", "ecliptic"]
Convention = Literal["COSMO", "IAU"]
Patterns = Annotated[tuple[str, ...], BeforeValidator(_patterns), Field(min_length=1)]
Extra = Literal["other_method", "true_start", "quadratic", "marginal"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _in_any_letter_case(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        words = {name: _words(field.annotation) for name, field in cls.model_fields.items()}
        return {key: _in_our_case(value, words.get(key, [])) for key, value in values.items()}


class GridSection(Section):
    shape: tuple[Side, Side] | None = None
    pixel_arcmin: Annotated[Number, Field(ge=0.01, le=600)]

    def as_grid(self) -> Grid:
        assert self.shape
        return Grid(self.shape, self.pixel_arcmin)


class CambSection(Section):
    H0: Positive | None = None
    ombh2: Positive | None = None
    omch2: Positive | None = None
    mnu: NotNegative | None = None
    tau: NotNegative | None = None
    As: Positive | None = None
    ns: Positive | None = None


class TheorySection(Section):
    unlensed: File | None = None
    tensor: File | None = None
    tensor_r: Positive | None = None
    lensed: File | None = None
    format: Literal["camb", "class", "planck", "cl"] | None = None
    potential_format: Literal["camb", "scalCls", "class", "cl"] | None = None
    camb: CambSection | None = None
    r: Ratio = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.tensor and not self.tensor_r:
            raise ValueError("tensor needs tensor_r, the r for which that file was computed")
        if self.tensor_r and not self.tensor:
            raise ValueError("tensor_r describes a tensor file, but there is none; did you mean r?")
        if self.camb and (self.unlensed or self.tensor or self.lensed):
            raise ValueError("give camb or spectrum files, not both")
        return self


class NoiseTable(Section):
    temperature: File | None = None
    polarization: File | None = None
    column: Several = 2
    deconvolved: bool


class PolarizationSection(Section):
    """What differs for Q and U. All else is as for T."""

    ell_knee: Multipole | None = None
    alpha_knee: Annotated[Number, Field(gt=0, le=10)] | None = None
    beam_fwhm_arcmin: NotNegative | None = None
    beam_file: File | None = None
    transfer_file: File | None = None
    ell_min: Multipole | None = None
    ell_max: Annotated[Multipole, Field(gt=0)] | None = None
    ell_x_min: Multipole | None = None


class Optics(PolarizationSection):
    alpha_knee: Annotated[Number, Field(gt=0, le=10)] = 3.0
    ell_min: Multipole = 0.0
    ell_x_min: Multipole = 0.0

    def check(self) -> None:
        if self.beam_file and self.beam_fwhm_arcmin is not None:
            raise ValueError("give beam_fwhm_arcmin or beam_file, not both")
        if self.ell_max and max(self.ell_min, self.ell_x_min) >= self.ell_max:
            raise ValueError("ell_min must be below ell_max, and so must ell_x_min")


class InstrumentSection(Optics):
    noise_uk_arcmin: Annotated[Number, Field(ge=1e-3, le=1e6)] | None = None
    hits_file: File | None = None
    inverse_variance_file: File | None = None
    depth_frame: Frame | None = None
    noise_table: NoiseTable | None = None
    noise_spectrum_file: File | None = None
    fourier_layout: Literal["fft", "centred"] | None = None
    pixel_window: bool | None = None
    normalize_beam: bool | None = None
    polarization: PolarizationSection | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        spectra = [kind for kind in (self.noise_table, self.noise_spectrum_file) if kind]
        levels = len(spectra) + bool(self.noise_uk_arcmin)
        if self.hits_file and self.inverse_variance_file:
            raise ValueError("give hits_file or inverse_variance_file, not both")
        if self.hits_file and not levels:
            raise ValueError("hits_file needs noise_uk_arcmin, the level at the mean hit count")
        if levels + bool(self.inverse_variance_file and not spectra) != 1:
            raise ValueError(
                "give one of noise_uk_arcmin, inverse_variance_file, noise_table and "
                "noise_spectrum_file"
            )
        for optics in (self, self.of_polarization()):
            optics.check()
            if optics.ell_knee and spectra:
                raise ValueError(
                    "ell_knee goes with noise_uk_arcmin, not with noise_table or an image"
                )
        return self

    def of_polarization(self) -> Optics:
        own = self.polarization.model_dump(exclude_none=True) if self.polarization else {}
        beams = ("beam_file", "beam_fwhm_arcmin")
        return self.model_copy(update=dict.fromkeys(beams if own.keys() & beams else ()) | own)


class SimulationsSection(Section):
    files: Patterns | None = None
    noise_files: Patterns | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.files) == bool(self.noise_files):
            raise ValueError("give files or noise_files, but not both")
        return self

    @property
    def key(self) -> str:
        return "files" if self.files else "noise_files"

    @property
    def patterns(self) -> tuple[str, ...]:
        return self.files or self.noise_files or ()


class MaskSection(Section):
    border_deg: NotNegative = 0.0
    holes: Annotated[Integer, Field(ge=0, le=LARGEST_COUNT)] = 0
    taper_arcmin: NotNegative = 10.0
    file: File | None = None
    frame: Frame | None = None


class PatchSection(Section):
    ra_deg: Annotated[Number, BeforeValidator(_not_in_hours), Field(ge=-360, le=360)]
    dec_deg: Annotated[Number, BeforeValidator(_in_degrees), Field(ge=-90, le=90)]


class TileSection(PatchSection):
    """A patch that `data.patches: auto` has placed. No config can give one.

    `sides_deg` are its height and width, `core_deg` the south, north, west and east of its core,
    and `survey_deg` is the middle of the footprint.
    """

    number: int
    sides_deg: tuple[float, float]
    core_deg: tuple[float, float, float, float]
    survey_deg: tuple[float, float]


Patches = Annotated[
    Annotated[Literal["auto"], Tag(FORMS[0])]
    | Annotated[tuple[PatchSection, ...], Field(max_length=MOST_PATCHES), Tag(FORMS[1])],
    Discriminator(lambda value: FORMS[not isinstance(value, str)]),
]


class DataSection(Section):
    file: Files | None = None
    patches: Patches = ()
    frame: Frame | None = None
    units: str | None = None
    polarization: Convention | None = None
    polarization_axes: Literal["pixels", "meridians"] | None = None
    pad_deg: Annotated[Number, Field(ge=0, le=30)] | None = None
    periodic: bool | None = None
    already_masked: bool | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.patches and isinstance(self.file, tuple):
            raise ValueError("patches are cut from one map, but file is a list")
        if self.patches and self.periodic:
            raise ValueError("patches of a wider map are never periodic: leave periodic out")
        if self.patches and self.polarization_axes == "pixels":
            raise ValueError(
                "HEALPix and CAR maps refer Q and U to the meridians: leave polarization_axes out"
            )
        return self

    @property
    def placed(self) -> tuple[PatchSection, ...]:
        """The patches whose places are known. Those of `auto` are not, until the map is read."""
        return () if self.patches == "auto" else self.patches

    @property
    def tile(self) -> TileSection | None:
        """Of the section of one tile."""
        return next((own for own in self.placed if isinstance(own, TileSection)), None)

    @property
    def is_tiled(self) -> bool:
        return self.patches == "auto" or bool(self.tile)

    @property
    def has_several(self) -> bool:
        """Whether there may be several patches."""
        return self.patches == "auto" or len(self.each_patch()) > 1

    def each_patch(self) -> list["DataSection"]:
        """Return one section for each patch, in the config's order."""
        if isinstance(self.file, tuple):
            return [self.model_copy(update={"file": file}) for file in self.file]
        return [self.model_copy(update={"patches": (patch,)}) for patch in self.placed] or [self]

    def only_file(self) -> Path | None:
        """Return the file of a section that must have one patch."""
        if self.patches == "auto":
            raise InputError(
                "data.patches: auto makes tiles, but this command works on one patch. Use `delens "
                "run`, or place a patch by hand."
            )
        if isinstance(self.file, tuple) or len(self.patches) > 1:
            key = "data.patches" if self.patches else "data.file"
            raise InputError(
                f"{key} lists {len(self.each_patch())} patches, but this command works on one. "
                "Choose one with --set, or use `delens run`."
            )
        return self.file


class MaximizerSection(Section):
    method: Literal["lbfgs", "coordinate"] = "lbfgs"
    iterations: Count | None = None
    tolerance: Positive = 0.5
    steps: Annotated[Integer, Field(ge=1, le=1000)] | None = None
    precision: Literal["mixed", "float64"] = "mixed"
    psi: bool = True
    start: File | None = None
    mean_field: Literal["keep", "remove"] = "keep"
    lensing: Literal["lenseflow", "interpolation"] = "lenseflow"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.method == "coordinate" and (self.mean_field, self.lensing) != ("keep", "lenseflow"):
            raise ValueError("mean_field and lensing go with the method lbfgs only")
        return self


class EnsembleSection(Section):
    size: Count
    batch: Count | None = None
    baselines: Annotated[Integer, Field(ge=0, le=LARGEST_COUNT)] = 0


class MeanFieldSection(Section):
    quadratic_simulations: Several = 50
    marginal_simulations: Several = 20


class RPosteriorSection(Section):
    simulations: Annotated[Integer, Field(ge=3, le=LARGEST_COUNT)]


Names = Annotated[tuple[str, ...], AfterValidator(_without_repeats)]
Edges = Annotated[tuple[Multipole, ...], Field(min_length=2, max_length=MOST_BANDS + 1)]


class BandsSection(Section):
    phi: Edges | None = None
    EE: Edges | None = None
    TT: Edges | None = None
    BB: Edges | None = None


class ParametersSection(Section):
    fit: Names = ()
    bands: BandsSection = BandsSection()
    priors: dict[str, tuple[Number, Positive]] = {}
    simulations: Count = 100
    iterations: Annotated[Integer, Field(ge=1, le=50)] = 6
    splits: tuple[File, File] | None = None


class SamplingSection(Section):
    parameters: Names = ("r", "A_phi")
    ranges: dict[str, tuple[Number, Number]] = {}
    chains: Annotated[Integer, Field(ge=2, le=256)] = 4
    effective_samples: Count = 400
    method: Literal["langevin", "hmc"] = "langevin"
    max_gradients: Annotated[Integer, Field(ge=1, le=10**8)] = 400_000
    segment_gradients: Annotated[Integer, Field(ge=20, le=10**6)] | None = None


class StudiesSection(Section):
    determinant_sizes: tuple[Annotated[Integer, Field(ge=4, le=128)], ...] = (8, 16, 32, 64)
    determinant_samples: Several = 20
    pixelization_size: Annotated[Integer, Field(ge=8, le=256)] = 64


class WorkflowSection(Section):
    threads: Annotated[Integer, Field(ge=1, le=1024)] | None = None
    job_seconds: Positive | None = None
    checkpoint_seconds: NotNegative = 60.0
    runtime_minutes: Annotated[Integer, Field(ge=1, le=10**6)] | None = None
    memory_mb: Annotated[Integer, Field(ge=1, le=10**8)] | None = None
    account: SlurmName | None = None
    partition: SlurmName | None = None
    qos: SlurmName | None = None
    status_command: str | None = None
    cancel_command: str | None = None
    dask_scheduler: str | None = None
    dask_scheduler_file: File | None = None


class ComponentSection(Section):
    amplitude: NotNegative | None = None
    alpha: Annotated[Number, Field(ge=-2.5, le=1)] | None = None
    beta: Annotated[Number, Field(ge=-5, le=3)] | None = None


class ForegroundsSection(Section):
    dust: ComponentSection | None = None
    synchrotron: ComponentSection | None = None
    correlation: Annotated[Number, Field(ge=-0.95, le=0.95)] = 0.0
    others: dict[PartName, ComponentSection] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.dust or self.synchrotron or self.others):
            raise ValueError("name dust or synchrotron; `dust: {}` takes the usual values")
        if self.correlation and not (self.dust and self.synchrotron):
            raise ValueError("correlation is between dust and synchrotron, so it needs both")
        return self


class TracerSection(Section):
    file: Files | None = None
    spectra_file: File
    mask_file: File | None = None
    frame: Frame | None = None
    ell_min: Multipole | None = None
    ell_max: Annotated[Multipole, Field(gt=0)] | None = None

    def of_patch(self, number: int) -> "TracerSection":
        if isinstance(self.file, tuple):
            return self.model_copy(update={"file": self.file[number]})
        return self


class ChannelSection(Section):
    """All that may differ between channels."""

    frequency_ghz: Annotated[Number, Field(ge=1, le=1500)] | None = None
    bandpass_file: File | None = None
    grid: GridSection | None = None
    instrument: InstrumentSection
    mask: MaskSection = MaskSection()
    data: DataSection = DataSection()
    simulations: SimulationsSection | None = None

    @model_validator(mode="after")
    def _consistent_channel(self) -> Self:
        if self.frequency_ghz and self.bandpass_file:
            raise ValueError("give frequency_ghz or bandpass_file, not both")
        if self.simulations and not self.data.file:
            raise ValueError("simulations calibrate an observed map, but there is no data.file")
        if self.data.patches == "auto":
            self._check_tiles()
        elif self.data.patches and not self.grid:
            raise ValueError("data.patches needs a grid, the shape and pixel size of each patch")
        elif self.grid and not self.grid.shape:
            raise ValueError("grid.shape is missing")
        return self

    def _check_tiles(self) -> None:
        if not self.grid:
            raise ValueError("data.patches: auto needs grid.pixel_arcmin, the tiles' pixel size")
        if not self.data.file:
            raise ValueError("data.patches: auto needs data.file, the HEALPix or CAR map to tile")
        if self.mask.border_deg or self.mask.holes:
            raise ValueError("mask.border_deg and mask.holes are for patches: tiles take mask.file")

    def with_data(self, data: DataSection) -> Self:
        """Return a copy with the `data` of one patch. A tile has a grid of its own size."""
        if not (data.tile and self.grid):
            return self.model_copy(update={"data": data})
        pixel = self.grid.pixel_arcmin
        shape = tuple(2 * math.ceil(30 * side / pixel) for side in data.tile.sides_deg)
        return self.model_copy(
            update={"data": data, "grid": self.grid.model_copy(update={"shape": shape})}
        )


class Config(ChannelSection):
    """Once loaded, each of the `channels` is whole, and the top level repeats the first."""

    fields: Literal["T", "QU", "TQU"]
    theory: TheorySection = TheorySection()
    channels: dict[PartName, ChannelSection] = {}
    foregrounds: ForegroundsSection | None = None
    tracer: TracerSection | None = None
    maximizer: MaximizerSection = MaximizerSection()
    seed: Annotated[Integer, Field(ge=0, lt=2**63)] = 1
    also: tuple[Extra, ...] = ()
    ensemble: EnsembleSection | None = None
    mean_field: MeanFieldSection = MeanFieldSection()
    r_grid: Annotated[
        tuple[Ratio, ...],
        Field(max_length=1000),
        AfterValidator(lambda values: tuple(sorted({r + 0.0 for r in values}))),
    ] = ()
    r_posterior: RPosteriorSection | None = None
    parameters: ParametersSection | None = None
    sampling: SamplingSection | None = None
    studies: StudiesSection | None = None
    mock_maps: Annotated[Integer, Field(ge=0, le=LARGEST_COUNT)] = 0
    workflow: WorkflowSection = WorkflowSection()
    plugins: Annotated[tuple[ModuleName, ...], AfterValidator(_without_repeats)] = ()
    parts: dict[PartName, "Config"] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.r_posterior and len(self.r_grid) < 2:
            raise ValueError("r_posterior needs an r_grid of two or more values")
        if "true_start" in self.also and self.data.file:
            raise ValueError("also: true_start needs a simulation, but data.file is given")
        if self.channels:
            check_channels(self)
        if (
            self.simulations
            and self.simulations.files
            and self.ensemble
            and self.ensemble.baselines
        ):
            raise ValueError("ensemble.baselines needs the true φ, which simulations.files lack")
        if self.parameters and self.parameters.splits and not isinstance(self.data.file, Path):
            raise ValueError("parameters.splits are halves of one map, which data.file must name")
        if self.sampling and self.data.has_several:
            raise ValueError("sampling takes one patch: give each a part, or a run, of its own")
        if self.data.is_tiled and self.r_grid and not self.r_posterior:
            raise ValueError("tiles overlap, so they have no slice in r: add r_posterior to r_grid")
        if self.mock_maps and not (
            self.data.is_tiled and self.simulations and self.simulations.files
        ):
            raise ValueError("mock_maps needs data.patches: auto, and mocks as simulations.files")
        if self.maximizer.start and self.data.has_several:
            raise ValueError("maximizer.start is one map, but there are several patches")
        if any(part.parts for part in self.parts.values()):
            raise ValueError("a part cannot have parts")
        return self

    @property
    def highest_ell(self) -> float | None:
        """The highest `ell_max` of the fields in use; None if one of them has none."""
        section = self.instrument
        cuts = [
            (section if name == "T" else section.of_polarization()).ell_max for name in self.fields
        ]
        return max(filter(None, cuts)) if all(cuts) else None

    def each_channel(self) -> dict[str, "Config"]:
        """Return by name the config of each channel alone. Without channels, that is this one."""
        alone: dict[str, Any] = {"channels": {}, "foregrounds": None}
        each = {
            name: self.model_copy(update=dict(own) | alone) for name, own in self.channels.items()
        }
        return each or {"": self}

    def each_patch(self) -> list["Config"]:
        """Return the config of each patch alone, in order."""
        of_channels = {name: own.data.each_patch() for name, own in self.channels.items()}

        def of_patch(number: int, data: DataSection) -> "Config":
            channels = {
                name: own.with_data(of_channels[name][number])
                for name, own in self.channels.items()
            }
            tracer = self.tracer and self.tracer.of_patch(number)
            return self.with_data(data).model_copy(update={"channels": channels, "tracer": tracer})

        return [of_patch(*pair) for pair in enumerate(self.data.each_patch())]

    def with_tiles(self, tiles: Sequence[TileSection]) -> "Config":
        """Return a copy with these `tiles` in place of `auto`."""

        def placed(own: ChannelSection) -> DataSection:
            return own.data.model_copy(update={"patches": tuple(tiles)})

        channels = {
            name: own.model_copy(update={"data": placed(own)})
            for name, own in self.channels.items()
        }
        return self.model_copy(update={"data": placed(self), "channels": channels})

    def changed(self, section: str, **values: Any) -> "Config":
        """A copy with other values in one section."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})
