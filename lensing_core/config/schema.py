"""The settings of a run. docs/config.md describes each one."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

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

from lensing_core.errors import InputError

LARGEST_SIDE = 8192
LARGEST_COUNT = 100_000
MOST_PATCHES = 1000
FORMS = ("<one>", "<several>")  # of data.file; pydantic puts them into the path of an error


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value


def _located(path: Path, info: ValidationInfo) -> Path:
    if not info.context:  # a stored config, whose paths are absolute
        return path
    path = info.context["folder"] / path.expanduser()
    if not path.is_file():
        raise ValueError(f"{path} is a folder" if path.is_dir() else f"there is no file {path}")
    return path.resolve()


def _without_repeats(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


Number = Annotated[float, BeforeValidator(_not_a_switch)]
Integer = Annotated[int, BeforeValidator(_not_a_switch)]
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
Convention = Annotated[Literal["COSMO", "IAU"], BeforeValidator(lambda text: str(text).upper())]
Extra = Literal["other_method", "true_start", "quadratic", "marginal"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class GridSection(Section):
    shape: tuple[Side, Side]
    pixel_arcmin: Annotated[Number, Field(ge=0.01, le=600)]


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


class InstrumentSection(Section):
    noise_uk_arcmin: Annotated[Number, Field(ge=1e-3, le=1e6)] | None = None
    ell_knee: NotNegative | None = None
    alpha_knee: Annotated[Number, Field(gt=0, le=10)] = 3.0
    hits_file: File | None = None
    inverse_variance_file: File | None = None
    noise_table: NoiseTable | None = None
    beam_fwhm_arcmin: NotNegative | None = None
    beam_file: File | None = None
    pixel_window: bool | None = None
    ell_min: NotNegative = 0.0
    ell_max: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        kinds = (self.noise_uk_arcmin, self.inverse_variance_file, self.noise_table)
        if self.hits_file and not self.noise_uk_arcmin:
            raise ValueError("hits_file needs noise_uk_arcmin, the level at the mean hit count")
        if sum(kind is not None for kind in kinds) != 1:
            raise ValueError("give one of noise_uk_arcmin, inverse_variance_file and noise_table")
        if self.beam_file and self.beam_fwhm_arcmin is not None:
            raise ValueError("give beam_fwhm_arcmin or beam_file, not both")
        if self.ell_max and self.ell_min >= self.ell_max:
            raise ValueError("ell_min must be below ell_max")
        if self.ell_knee and self.noise_table:
            raise ValueError("ell_knee goes with noise_uk_arcmin, not with noise_table")
        per_pixel = self.hits_file or self.inverse_variance_file
        if per_pixel and (self.ell_knee or self.ell_min or self.ell_max):
            raise ValueError(
                "per-pixel noise is white and uses every mode: "
                "leave out ell_knee, ell_min and ell_max"
            )
        return self


class MaskSection(Section):
    border_deg: NotNegative = 0.0
    holes: Annotated[Integer, Field(ge=0, le=LARGEST_COUNT)] = 0
    taper_arcmin: NotNegative = 10.0
    file: File | None = None


class PatchSection(Section):
    ra_deg: Annotated[Number, Field(ge=-360, le=360)]
    dec_deg: Annotated[Number, Field(ge=-90, le=90)]


class DataSection(Section):
    file: Files | None = None
    patches: Annotated[tuple[PatchSection, ...], Field(max_length=MOST_PATCHES)] = ()
    units: str | None = None
    polarization: Convention | None = None
    polarization_axes: Literal["pixels", "meridians"] | None = None
    pad_deg: Annotated[Number, Field(ge=0, le=30)] | None = None
    periodic: bool | None = None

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

    def each_patch(self) -> list["DataSection"]:
        """Return one section for each patch, in the config's order."""
        if isinstance(self.file, tuple):
            return [self.model_copy(update={"file": file}) for file in self.file]
        return [self.model_copy(update={"patches": (patch,)}) for patch in self.patches] or [self]

    def only_file(self) -> Path | None:
        """Return the file of a section that must have one patch."""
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


class EnsembleSection(Section):
    size: Count
    batch: Count | None = None
    baselines: Annotated[Integer, Field(ge=0, le=LARGEST_COUNT)] = 0


class MeanFieldSection(Section):
    quadratic_simulations: Several = 50
    marginal_simulations: Several = 20


class RPosteriorSection(Section):
    simulations: Annotated[Integer, Field(ge=3, le=LARGEST_COUNT)]


class ParametersSection(Section):
    fit: Annotated[tuple[str, ...], Field(min_length=1), AfterValidator(_without_repeats)]
    simulations: Count = 100


class StudiesSection(Section):
    determinant_sizes: tuple[Annotated[Integer, Field(ge=4, le=128)], ...] = (8, 16, 32, 64)
    determinant_samples: Several = 20
    pixelization_size: Annotated[Integer, Field(ge=8, le=256)] = 64


class WorkflowSection(Section):
    threads: Annotated[Integer, Field(ge=1, le=1024)] | None = None
    job_seconds: Positive | None = None
    checkpoint_seconds: NotNegative = 60.0
    dask_scheduler: str | None = None
    dask_scheduler_file: File | None = None


class Config(Section):
    grid: GridSection | None = None
    fields: Literal["T", "QU", "TQU"]
    theory: TheorySection = TheorySection()
    instrument: InstrumentSection
    mask: MaskSection = MaskSection()
    data: DataSection = DataSection()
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
    studies: StudiesSection | None = None
    workflow: WorkflowSection = WorkflowSection()
    plugins: Annotated[tuple[ModuleName, ...], AfterValidator(_without_repeats)] = ()
    parts: dict[PartName, "Config"] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.r_posterior and len(self.r_grid) < 2:
            raise ValueError("r_posterior needs an r_grid of two or more values")
        if "true_start" in self.also and self.data.file:
            raise ValueError("also: true_start needs a simulation, but data.file is given")
        if self.data.patches and not self.grid:
            raise ValueError("data.patches needs a grid, the shape and pixel size of each patch")
        if self.maximizer.start and len(self.data.each_patch()) > 1:
            raise ValueError("maximizer.start is one map, but there are several patches")
        if any(part.parts for part in self.parts.values()):
            raise ValueError("a part cannot have parts")
        return self

    def changed(self, section: str, **values: Any) -> "Config":
        """A copy with other values in one section."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})
