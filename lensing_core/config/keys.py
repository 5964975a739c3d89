"""The keys that each part of a config can have, and what to say of a wrong one."""

from collections.abc import Sequence
from difflib import get_close_matches
from itertools import pairwise
from typing import Any, get_args

from lensing_core.config.channels import ChannelSection
from lensing_core.config.schema import Config
from lensing_core.config.values import FORMS, LONE, Section

BY_NAME = ("parts", "channels", "others", "priors", "ranges")  # the user names their entries
FORMS_OF_NAMES = {
    "plugins": "the name of a Python module, such as my_plugin, without a folder",
    "workflow": "a name as Slurm has it, without spaces",
}


def _section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _fields(section: type[Section] | None) -> dict[str, Any]:
    if section is not Config:
        return section.model_fields if section else {}
    whole_run = {name: field for name, field in Config.model_fields.items() if name != "lone"}
    return ChannelSection.model_fields | whole_run


def keys_at(path: Sequence[Any]) -> list[str]:
    """Return the keys of the section at this `path`, such as ["channels", "f090", "mask"]."""
    section: type[Section] | None = Config
    for before, name in pairwise([None, *path]):
        if isinstance(name, int) or before in BY_NAME:
            continue
        field = _fields(section).get(str(name))
        section = _section_in(field.annotation) if field else None
    return list(_fields(section))


def explain(error: Any) -> str:
    """Return one of pydantic's errors as a sentence that names the key."""
    path, kind = [name for name in error["loc"] if name not in (*FORMS, LONE)], error["type"]
    key = ".".join(str(name) for name in path if not isinstance(name, int))
    if kind == "extra_forbidden":
        known = keys_at(path[:-1])
        homes = [f"{name}.{path[-1]}" for name in keys_at([]) if path[-1] in keys_at([name])]
        longer = [name for name in known if name.startswith(f"{path[-1]}_")]  # its unit left off
        close = homes or get_close_matches(str(path[-1]), known, 1, 0.55) or longer
        hint = f"Did you mean {close[0]}?" if close else f"The settings are {', '.join(known)}."
        return f"{key} is not a setting. {hint}"
    if kind == "missing":
        return f"{key} is missing{' a value' if isinstance(path[-1], int) else ''}."
    if kind == "value_error":
        cause = str(error["ctx"]["error"])
        return f"{key}{': ' if key else ''}{cause}{'' if cause.endswith('?') else '.'}"
    if kind == "string_pattern_mismatch" and path[-1] == "[key]":
        where = ".".join(map(str, path[:-2]))
        return (
            f"{where}: {error['input']!r} cannot be a name. Use 1 to 40 letters, digits and "
            "underscores."
        )
    if kind == "string_pattern_mismatch":
        form = next(FORMS_OF_NAMES[name] for name in path if name in FORMS_OF_NAMES)
        return f"{key} should be {form}, but is {error['input'][:80]!r}."
    wanted = {
        "model_type": "should be a section of keys and values",
        "tuple_type": "should be a list in [ ]",
        "path_type": "should be a file name",
    }.get(kind, error["msg"].removeprefix("Input ").split(", unable")[0])
    return f"{key} {wanted}, but is {str(error['input'])[:80]!r}."
