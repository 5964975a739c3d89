"""The sections of a config. docs/config.md describes each setting."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from lensing_core.config.values import (
    FORMS,
    LARGEST_COUNT,
    MOST_BANDS,
    MOST_PATCHES,
    Convention,
    Count,
    File,
    Files,
    Frame,
    Integer,
    Multipole,
    NotNegative,
    Number,
    PartName,
    Patterns,
    Positive,
    Ratio,
    Section,
    Several,
    Side,
    SlurmName,
    in_degrees,
    not_in_hours,
    without_repeats,
)
from lensing_core.errors import InputError
from lensing_core.sky.grid import Grid

MOST_SPLITS = 16


def _enough_splits(files: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(files) == 1:
        raise ValueError(f"{files[0]} is one split alone, and has no other to be multiplied with")
    if not 2 <= len(files) <= MOST_SPLITS:
        raise ValueError(f"give 2 to {MOST_SPLITS} splits, not {len(files)}")
    return files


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
    tensor_pivot: Annotated[Number, Field(ge=1e-5, le=1)] | None = None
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


class MatrixSection(Section):
    file: File
    ordering: Literal["nested", "ring"] = "nested"


class InstrumentSection(Optics):
    noise_uk_arcmin: Annotated[Number, Field(ge=1e-3, le=1e6)] | None = None
    hits_file: File | None = None
    inverse_variance_file: File | None = None
    depth_kind: Literal["weights", "covariance"] | None = None
    depth_frame: Frame | None = None
    noise_table: NoiseTable | None = None
    noise_spectrum_file: File | None = None
    fourier_layout: Literal["fft", "centred"] | None = None
    pixel_window: bool | None = None
    normalize_beam: bool | None = None
    polarization: PolarizationSection | None = None
    observation_matrix: MatrixSection | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        spectra = [kind for kind in (self.noise_table, self.noise_spectrum_file) if kind]
        levels = len(spectra) + bool(self.noise_uk_arcmin)
        if self.hits_file and self.inverse_variance_file:
            raise ValueError("give hits_file or inverse_variance_file, not both")
        if self.depth_kind and not (self.hits_file or self.inverse_variance_file):
            raise ValueError("depth_kind describes an inverse_variance_file, but there is none")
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
        changes = self.polarization.model_dump(exclude_none=True) if self.polarization else {}
        beams = ("beam_file", "beam_fwhm_arcmin")
        return self.model_copy(
            update=dict.fromkeys(beams if changes.keys() & beams else ()) | changes
        )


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


class MocksSection(Section):
    """A config gives the `files` alone, without their key."""

    files: Patterns | None = None
    splits: Annotated[Patterns, AfterValidator(_enough_splits)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_its_key(cls, values: Any) -> Any:
        return {"files": values} if isinstance(values, str | list) else values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.files) == bool(self.splits):
            raise ValueError("give a pattern of files, or {splits: [a pattern for each split]}")
        return self


class MaskSection(Section):
    border_deg: NotNegative = 0.0
    holes: Annotated[Integer, Field(ge=0, le=LARGEST_COUNT)] = 0
    taper_arcmin: NotNegative = 10.0
    file: File | None = None
    frame: Frame | None = None


class PatchSection(Section):
    ra_deg: Annotated[Number, BeforeValidator(not_in_hours), Field(ge=-360, le=360)]
    dec_deg: Annotated[Number, BeforeValidator(in_degrees), Field(ge=-90, le=90)]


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
    """With `splits` alone, the first stands as the `file`, and gives the map its pixels."""

    splits: Annotated[tuple[File, ...], AfterValidator(_enough_splits)] | None = None
    file: Files | None = None
    patches: Patches = ()
    frame: Frame | None = None
    units: str | None = None
    unit_convention: Literal["flat", "planck"] | None = None
    nominal_ghz: Annotated[Number, Field(ge=1, le=1500)] | None = None
    polarization: Convention | None = None
    polarization_axes: Literal["pixels", "meridians"] | None = None
    pad_deg: Annotated[Number, Field(ge=0, le=30)] | None = None
    periodic: bool | None = None
    already_masked: bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_a_file(cls, values: Any) -> Any:
        splits = values.get("splits") if isinstance(values, dict) else None
        return {"file": splits[0]} | values if splits and isinstance(splits, list) else values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.splits and isinstance(self.file, tuple):
            raise ValueError("splits are of one map, but file is a list")
        if self.nominal_ghz and self.unit_convention != "planck":
            raise ValueError("nominal_ghz goes with unit_convention: planck")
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
    def coadded(self) -> tuple[Path, ...]:
        """The splits whose mean is the map, if that has no file of its own."""
        return self.splits if self.splits and self.file in self.splits else ()

    @property
    def placed(self) -> tuple[PatchSection, ...]:
        """The patches whose places are known. Those of `auto` are not, until the map is read."""
        return () if self.patches == "auto" else self.patches

    @property
    def tile(self) -> TileSection | None:
        """Of the section of one tile."""
        return next((patch for patch in self.placed if isinstance(patch, TileSection)), None)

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


class DelensingSection(Section):
    simulations: Annotated[Integer, Field(ge=0, le=100)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.simulations == 1:
            raise ValueError("one of simulations has no scatter: give 2 or more, or 0 for none")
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


Names = Annotated[tuple[str, ...], AfterValidator(without_repeats)]
Edges = Annotated[tuple[Multipole, ...], Field(min_length=2, max_length=MOST_BANDS + 1)]


class BandsSection(Section):
    phi: Edges | None = None
    EE: Edges | None = None
    TT: Edges | None = None
    BB: Edges | None = None


class EstimateSection(Section):
    fit: Names = ()
    bands: BandsSection = BandsSection()
    priors: dict[str, tuple[Number, Positive]] = {}
    simulations: Count = 100
    iterations: Annotated[Integer, Field(ge=1, le=50)] = 6


class ParametersSection(EstimateSection):
    splits: tuple[File, File] | None = None


class LargeScalesSection(EstimateSection):
    ell_min: Annotated[Multipole, Field(ge=2)] = 30.0
    ell_max: Annotated[Multipole, Field(le=1500)] = 300.0
    whole_simulations: Annotated[Integer, Field(ge=2, le=1000)] = 10
    faintest: Annotated[Number, Field(ge=0.05, le=1)] | None = None
    leave_out: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.ell_min + 4 > self.ell_max:
            raise ValueError("ell_max must lie above ell_min, by 4 or more")
        if self.bands.model_dump(exclude_none=True).keys() - {"BB"}:
            raise ValueError("bands are of BB alone here. Those of the others go under parameters")
        edges = self.bands.BB or ()
        if any(low >= self.ell_max or high <= self.ell_min for low, high in pairwise(edges)):
            raise ValueError("bands.BB has a band outside the range from ell_min to ell_max")
        return self


class ForecastSection(Section):
    sky_fraction: Annotated[Number, Field(ge=1e-3, le=1)]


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
    beta_variance: Annotated[Number, Field(ge=0, le=100)] | None = None
    ee_over_bb: Annotated[Number, Field(ge=0.1, le=100)] | None = None
    temperature_k: Annotated[Number, Field(ge=5, le=100)] | None = None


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
    mocks: Patterns | None = None
    spectra_file: File
    mask_file: File | None = None
    already_masked: bool | None = None
    frame: Frame | None = None
    ell_min: Multipole | None = None
    ell_max: Annotated[Multipole, Field(gt=0)] | None = None

    def of_patch(self, number: int) -> "TracerSection":
        if isinstance(self.file, tuple):
            return self.model_copy(update={"file": self.file[number]})
        return self
