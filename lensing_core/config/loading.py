"""From a YAML file or a preset, and `--set`, to a validated config."""

import glob
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Any, get_args

import yaml
from pydantic import ValidationError

from lensing_core.config.choices import file_of
from lensing_core.config.schema import FORMS, ChannelSection, Config, Section
from lensing_core.config.text import read_text
from lensing_core.errors import InputError
from lensing_core.model.channels.channel import ONLY_CHANNEL

LARGEST_BYTES = 2**20
LARGEST_NODES = 50_000  # with aliases expanded
FILE_KEYS = re.compile(r"(file|lensed|\.tensor|\.start|noise_table\.(temperature|polarization))$")
PATTERN_KEYS = re.compile(r"simulations\.(noise_)?files$")
NOT_INHERITED = (
    "also",
    "ensemble",
    "r_grid",
    "r_posterior",
    "parameters",
    "sampling",
    "studies",
    "mock_maps",
    "parts",
)


RIVALS = (  # a channel that gives one key of such a set does without the top level's others
    ("frequency_ghz", "bandpass_file"),
    ("beam_fwhm_arcmin", "beam_file"),
    ("hits_file", "inverse_variance_file"),
    ("noise_uk_arcmin", "noise_table", "noise_spectrum_file"),
    ("noise_uk_arcmin", "inverse_variance_file"),
    ("files", "noise_files"),
)
FOR_TILES = {"mean_field": "remove", "lensing": "interpolation"}


def bundled() -> Path:
    """The folder with the Snakefile, workflow/ and config/: in the wheel, or else the checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "bundled" if (package / "bundled").is_dir() else package.parent


class _Loader(yaml.SafeLoader):
    def construct_document(self, node: yaml.Node) -> Any:
        waiting = [node]
        for _ in range(LARGEST_NODES):
            if not waiting:
                return super().construct_document(node)
            waiting += _children(waiting.pop())
        raise yaml.YAMLError(f"it has more than {LARGEST_NODES} values, or refers to itself")


def _children(node: yaml.Node) -> Iterator[yaml.Node]:
    if isinstance(node, yaml.SequenceNode):
        yield from node.value
    elif isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    None, None, f"{key.value} is given twice", key.start_mark
                )
            seen.add(str(key.value))
            yield from (key, value)


# YAML 1.1 takes 1e-3 for text, 010 for eight, and 2:30.0 for 150.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)
_Loader.add_constructor(
    "tag:yaml.org,2002:int",
    lambda loader, node: int(node.value) if re.fullmatch(r"[-+]?\d+", node.value) else node.value,
)


def _float(loader: Any, node: Any) -> Any:
    return node.value if ":" in node.value else loader.construct_yaml_float(node)


_Loader.add_constructor("tag:yaml.org,2002:float", _float)


def _indented_with_spaces(text: str) -> str:
    """YAML forbids tabs. One stands for a level, which is the least indent that has spaces."""
    level = min(map(len, re.findall(r"(?m)^ +(?=[^\s#])", text)), default=2)
    return re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(level), text)


def _parse(text: str, source: str) -> Any:
    try:
        content = yaml.load(_indented_with_spaces(text), _Loader)
        if re.search(r"\\ud[89ab]", repr(content)):
            raise ValueError("it escapes half of a character; write the character itself")
        return content
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Use spaces, not tabs." if "\t" in text else ""
        if re.search(r"\.\w+\[", text):
            hint += " Inside { } or [ ], a file name with brackets needs quotes."
        raise InputError(f"{source}{line}: {error.problem}.{hint}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{source} is not usable YAML: {str(error).splitlines()[0]}") from None


def _find(name: str | Path) -> Path:
    presets = {path.stem: path for path in sorted((bundled() / "config").glob("*.yaml"))}
    if Path(name).exists() and not Path(name).is_dir():
        return Path(name)
    if name in presets:
        return presets[str(name)]
    raise InputError(f"{name} is neither a config file nor a preset ({', '.join(presets)}).")


def _merged(base: Any, changes: Any, path: tuple[Any, ...] = ()) -> Any:
    """Sections merge key by key. A value of null leaves the key out.

    Inside a channel it stays, until that is laid over the top level.
    """
    if not isinstance(changes, dict):
        return changes
    out = dict(base) if isinstance(base, dict) else {}
    for key, value in changes.items():
        if value is None and not (len(path) > 1 and path[0] == "channels"):
            out.pop(key, None)
        else:
            out[key] = _merged(out.get(key), value, (*path, key))
    return out


def _laid_over(base: Any, changes: Any) -> Any:
    """As `_merged`, but a key also replaces its rivals."""
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return _merged(None, changes)
    beaten = {key for rivals in RIVALS if changes.keys() & rivals for key in rivals}
    out = {key: value for key, value in base.items() if key not in beaten}
    out |= {key: _laid_over(base.get(key), value) for key, value in changes.items()}
    return {key: value for key, value in out.items() if value is not None}


def _with_whole_channels(settings: Any) -> Any:
    """Lay each channel over the top level, which then repeats the first."""
    if not isinstance(settings, dict):
        return settings
    needs_one = settings.keys() & {"foregrounds", "tracer"}
    given = settings.get("channels") or ({ONLY_CHANNEL: {}} if needs_one else {})
    if not (given and isinstance(given, dict) and all(isinstance(c, dict) for c in given.values())):
        return settings
    keys = ChannelSection.model_fields
    shared = {key: value for key, value in settings.items() if key in keys}
    channels = {str(name): _laid_over(shared, own) for name, own in given.items()}
    first = {key: value for key, value in next(iter(channels.values())).items() if key in keys}
    rest = {key: value for key, value in settings.items() if key not in keys}
    return rest | first | {"channels": channels}


def _completed(settings: Any) -> Any:
    """Tiles are by default fitted without the mean field, which would leave steps at the seams."""
    settings = _with_whole_channels(settings)
    with suppress(AttributeError, KeyError, TypeError):  # validation says what is wrong
        given = settings.get("maximizer", {})
        is_lbfgs = given.get("method", "lbfgs").lower() == "lbfgs"
        if settings["data"]["patches"].lower() == "auto" and is_lbfgs:
            return settings | {"maximizer": FOR_TILES | given}
    return settings


def _override(settings: dict[str, Any], assignment: str) -> dict[str, Any]:
    key, equals, text = assignment.partition("=")
    path = key.strip().split(".")
    if not equals or not all(path):
        raise InputError(f"--set takes section.key=value, not {assignment!r}.")
    if PATTERN_KEYS.search(key) and glob.glob(text):  # noqa: PTH207
        text = json.dumps(str(Path(glob.escape(str(Path.cwd()))) / text), ensure_ascii=False)
    if FILE_KEYS.search(key) and os.path.isfile(file_of(Path(text))):  # noqa: PTH113  (it never raises)
        # A path that the shell completed is relative to the shell's folder.
        value: Any = str(Path(text).absolute())
    else:
        value = _parse(text, f"--set {key}")
    if (
        value is None
        and path[:-1] not in (["parts"], ["channels"])
        and path[-1] not in _keys_at(path[:-1])
    ):
        value = ""  # so that a misspelt key is still refused
    if path[0] == "parts" and len(path) > 2:  # here a null must outlive the merge
        node = settings.setdefault("parts", {})
        for name in path[1:-1]:
            node[name] = dict(node[name]) if isinstance(node.get(name), dict) else {}
            node = node[name]
        node[path[-1]] = value
        return settings
    for name in reversed(path):
        value = {name: value}
    return _merged(settings, value)


def _section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _keys_at(path: Sequence[Any]) -> list[str]:
    section: type[Section] | None = Config
    for before, name in pairwise([None, *path]):
        if isinstance(name, int) or before in ("parts", "channels", "others"):  # a section's name
            continue
        field = section.model_fields.get(str(name)) if section else None
        section = _section_in(field.annotation) if field else None
    return list(section.model_fields) if section else []


def _explain(error: Any) -> str:
    path, kind = [name for name in error["loc"] if name not in FORMS], error["type"]
    key = ".".join(str(name) for name in path if not isinstance(name, int))
    if kind == "extra_forbidden":
        known = _keys_at(path[:-1])
        homes = [f"{name}.{path[-1]}" for name in _keys_at([]) if path[-1] in _keys_at([name])]
        longer = [name for name in known if name.startswith(f"{path[-1]}_")]  # its unit left off
        close = homes or get_close_matches(str(path[-1]), known, 1, 0.55) or longer
        hint = f"Did you mean {close[0]}?" if close else f"The settings are {', '.join(known)}."
        return f"{key} is not a setting. {hint}"
    if kind == "missing":
        return f"{key} is missing{' a value' if isinstance(path[-1], int) else ''}."
    if kind == "value_error":
        cause = str(error["ctx"]["error"])
        return f"{key}{': ' if key else ''}{cause}{'' if cause.endswith('?') else '.'}"
    wanted = {
        "model_type": "should be a section of keys and values",
        "tuple_type": "should be a list in [ ]",
        "path_type": "should be a file name",
    }.get(kind, error["msg"].removeprefix("Input ").split(", unable")[0])
    return f"{key} {wanted}, but is {str(error['input'])[:80]!r}."


def load_config(name: str | Path, assignments: Sequence[str] = ()) -> Config:
    path = _find(name)
    settings = _parse(read_text(path, LARGEST_BYTES), str(name))
    if not isinstance(settings, dict):
        raise InputError(f"{name} is not a config: expected keys such as fields and instrument.")
    parts = settings.pop("parts", None)
    settings = _merged({}, settings) | ({"parts": parts} if parts else {})
    for assignment in assignments:
        settings = _override(settings, assignment)
    if isinstance(settings.get("parts"), dict):
        shared = {key: value for key, value in settings.items() if key not in NOT_INHERITED}
        settings["parts"] = {
            key: _completed(_merged(shared, part)) for key, part in settings["parts"].items()
        }
    settings = _completed(settings)
    try:
        return Config.model_validate(settings, context={"folder": path.absolute().parent})
    except ValidationError as error:
        problems = error.errors()
        own = [problem for problem in problems if problem["loc"][:1] != ("parts",)]
        if any(len(problem["loc"]) > 1 and problem["loc"][0] == "channels" for problem in own):
            repeated = ChannelSection.model_fields  # the top level has the first channel's faults
            own = [problem for problem in own if problem["loc"][0] not in repeated]
        raise InputError("\n".join(f"{name}: {_explain(p)}" for p in own or problems)) from None
