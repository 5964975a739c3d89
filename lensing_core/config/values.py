"""The kinds of value that a setting can have, as people write them."""

import glob
import re
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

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

from lensing_core.config.choices import chosen_like, file_of

LARGEST_SIDE = 8192
LARGEST_COUNT = 100_000
MOST_PATCHES = 1000
MOST_BANDS = 200
LONE = "<top level>"  # where the keys of a lone channel are gathered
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


def in_degrees(value: Any) -> Any:
    return value if (angle := _sexagesimal(value)) is None else angle


def not_in_hours(value: Any) -> Any:
    if (angle := _sexagesimal(value)) is not None:
        raise ValueError(
            f"{value} could be in hours or in degrees; write {15 * angle:.7g} if it is in hours, "
            f"or {angle:.7g} if not"
        )
    return value


def without_repeats(names: tuple[str, ...]) -> tuple[str, ...]:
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
