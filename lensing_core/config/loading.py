"""From a YAML file or a preset, and `--set`, to a validated config."""

import glob
import json
import logging
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from lensing_core.config.channels import ChannelSection
from lensing_core.config.choices import file_of
from lensing_core.config.keys import BY_NAME, explain, keys_at
from lensing_core.config.parsing import parse
from lensing_core.config.schema import Config
from lensing_core.config.text import read_text
from lensing_core.config.without_maps import for_a_forecast
from lensing_core.errors import InputError
from lensing_core.model.channels.channel import ONLY_CHANNEL

log = logging.getLogger(__name__)

Source = str | Path | Mapping[str, Any]
LARGEST_BYTES = 2**20
FILE_KEYS = re.compile(r"(file|lensed|\.tensor|\.start|noise_table\.(temperature|polarization))$")
PATTERN_KEYS = re.compile(r"(simulations\.(noise_)?files|mocks)$")
NOT_INHERITED = (
    "also",
    "ensemble",
    "r_grid",
    "r_posterior",
    "parameters",
    "large_scales",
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
    """Give each channel what the top level has for all of them."""
    if not isinstance(settings, dict):
        return settings
    needs_one = settings.keys() & {"foregrounds", "tracer"}
    given = settings.get("channels") or ({ONLY_CHANNEL: {}} if needs_one else {})
    if not (given and isinstance(given, dict) and all(isinstance(c, dict) for c in given.values())):
        return settings
    shared = {key: value for key, value in settings.items() if key in ChannelSection.model_fields}
    rest = {key: value for key, value in settings.items() if key not in shared}
    return rest | {
        "channels": {name: _laid_over(shared, channel) for name, channel in given.items()}
    }


def _completed(settings: Any) -> Any:
    """Tiles are by default fitted without the mean field, which would leave steps at the seams."""
    settings = _with_whole_channels(settings)
    with suppress(AttributeError, KeyError, TypeError):  # validation says what is wrong
        given = settings.get("maximizer", {})
        is_lbfgs = given.get("method", "lbfgs").lower() == "lbfgs"
        channels = (settings.get("channels") or {"": settings}).values()
        if is_lbfgs and any(
            str(_at(one, ["data", "patches"])).lower() == "auto" for one in channels
        ):
            return settings | {"maximizer": FOR_TILES | given}
    return settings


def _at(settings: Any, path: Sequence[str]) -> Any:
    """The value at this path, or None."""
    for name in path:
        settings = settings.get(name) if isinstance(settings, dict) else None
    return settings


def _entries_at(settings: dict[str, Any], path: Sequence[str]) -> list[str]:
    """The names in a section such as `channels`. A part also has those that it inherits."""
    inherited = [_at(settings, path[2:])] if path[0] == "parts" and path[2:] else []
    sections = [*inherited, _at(settings, path)]
    return [name for section in sections if isinstance(section, dict) for name in section]


def _path_in(settings: dict[str, Any], key: str, removes: bool) -> list[str] | None:
    """The names along a key of `--set`, as the config has them; None if it can remove nothing."""
    path = key.strip().split(".")
    for k in (k for k in range(1, len(path)) if path[k - 1] in BY_NAME):
        known, spellings = _entries_at(settings, path[:k]), [path[k]]
        with suppress(InputError):
            spellings.append(str(parse(path[k], key)))  # a file's 040 is the number 40
        if found := [name for name in spellings if name in known]:
            path[k] = found[0]
        elif removes:
            log.warning(
                f"--set {key}=null does nothing: {'.'.join(path[:k])} has no {path[k]}"
                + (f", only {', '.join(known)}." if known else ".")
            )
            return None
        elif known and path[k - 1] in ("channels", "parts"):
            log.warning(f"--set {key} adds {path[k]} to the {path[k - 1]} {', '.join(known)}.")
    return path


def _warn_if_hidden(settings: dict[str, Any], assignment: str) -> None:
    """A key of the top level counts only for those channels that do not give it themselves."""
    key = assignment.partition("=")[0].strip()
    path = key.split(".")
    if path[0] not in ChannelSection.model_fields or not settings.get("channels"):
        return
    shared, channels = _at(settings, path), _at(_with_whole_channels(settings), ["channels"])
    if isinstance(shared, dict) or not isinstance(channels, dict):
        return
    if all(_at(channel, path) != shared for channel in channels.values()):
        log.warning(
            f"--set {assignment} does nothing, since every channel has a value of its own. Set "
            f"channels.{next(iter(channels))}.{key} for one of them."
        )


def _override(settings: dict[str, Any], assignment: str) -> dict[str, Any]:
    key, equals, text = assignment.partition("=")
    if not equals or not all(key.strip().split(".")):
        raise InputError(f"--set takes section.key=value, not {assignment!r}.")
    if PATTERN_KEYS.search(key) and glob.glob(text):  # noqa: PTH207
        text = json.dumps(str(Path(glob.escape(str(Path.cwd()))) / text), ensure_ascii=False)
    if FILE_KEYS.search(key) and os.path.isfile(file_of(Path(text))):  # noqa: PTH113  (it never raises)
        # A path that the shell completed is relative to the shell's folder.
        value: Any = str(Path(text).absolute())
    else:
        value = parse(text, f"--set {key}")
    if not (path := _path_in(settings, key, removes=value is None)):
        return settings
    is_an_entry = len(path) > 1 and path[-2] in BY_NAME
    if value is None and not is_an_entry and path[-1] not in keys_at(path[:-1]):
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


def _as_plain(value: Any) -> Any:
    """What JSON lacks: paths, and NumPy's numbers and arrays."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise InputError(f"The config holds {value!r}, which no YAML file could.")


def _settings_in(source: Source) -> tuple[dict[str, Any], Path]:
    """With the folder to which their paths are relative."""
    if isinstance(source, Mapping):
        return json.loads(json.dumps(dict(source), default=_as_plain)), Path.cwd()
    if not isinstance(source, str | Path):
        raise InputError(f"A config is a file, a preset or a dict, not {source!r}.")
    path = _find(source)
    settings = parse(read_text(path, LARGEST_BYTES), str(source))
    if not isinstance(settings, dict):
        raise InputError(f"{source} is not a config: expected keys such as fields and instrument.")
    return settings, path.absolute().parent


def load_config(
    source: Source, assignments: Sequence[str] = (), without_maps: bool = False
) -> Config:
    """Return the config in a `source`, after the `assignments` of `--set`.

    That is a file, the name of a preset, or the settings themselves. `without_maps`, it has only
    what a forecast needs, and its maps need not exist.
    """
    name = "config" if isinstance(source, Mapping) else source
    settings, folder = _settings_in(source)
    parts = settings.pop("parts", None)
    settings = _merged({}, settings) | ({"parts": parts} if parts else {})
    for assignment in assignments:
        settings = _override(settings, assignment)
    for assignment in assignments:
        _warn_if_hidden(settings, assignment)
    if isinstance(settings.get("parts"), dict):
        shared = {key: value for key, value in settings.items() if key not in NOT_INHERITED}
        settings["parts"] = {
            key: _completed(_merged(shared, part)) for key, part in settings["parts"].items()
        }
    settings = _completed(settings)
    settings = for_a_forecast(settings) if without_maps else settings
    try:
        context = {"folder": folder, "without_maps": without_maps}
        return Config.model_validate(settings, context=context)
    except ValidationError as error:
        problems = error.errors()
        top_level = [problem for problem in problems if problem["loc"][:1] != ("parts",)]
        raise InputError(
            "\n".join(f"{name}: {explain(p)}" for p in top_level or problems)
        ) from None


def _changes(base: Any, wanted: Any) -> Any:
    """What `_merged` must lay over `base` to give `wanted`."""
    if not (isinstance(base, dict) and isinstance(wanted, dict)):
        return wanted
    removed = dict.fromkeys(key for key in base if key not in wanted)
    differing = (key for key in wanted if key not in base or base[key] != wanted[key])
    return removed | {key: _changes(base.get(key), wanted[key]) for key in differing}


def settings_of(config: Config) -> dict[str, Any]:
    """Return the content of a file from which `load_config` gives this very `config`."""
    settings = config.model_dump(mode="json", exclude_defaults=True, exclude={"parts"})
    if config.is_tiled:  # whose defaults are not the schema's
        for_tiles = config.maximizer.model_dump(include=set(FOR_TILES))
        settings["maximizer"] = settings.get("maximizer", {}) | for_tiles
    shared = {key: value for key, value in settings.items() if key not in NOT_INHERITED}
    parts = {name: _changes(shared, settings_of(part)) for name, part in config.parts.items()}
    return settings | {"parts": parts} if parts else settings
