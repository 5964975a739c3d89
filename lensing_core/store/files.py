"""HDF5 and JSON files that appear whole or not at all, and carry their format version."""

import base64
import io
import json
import math
import os
import uuid
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lensing_core.errors import InputError
from lensing_core.sky.grid import Array
from lensing_core.version import __version__

FORMAT_VERSION = 1
SEALED = "sealed"  # the key of a JSON file's whole content, while a run is blind
COMMON = {
    "format_version": FORMAT_VERSION,
    "version": __version__,
    "units": "T, Q, U and B in uK; phi in rad^2; spectra are C_l",
    "polarization_convention": "COSMO",
}


@dataclass(frozen=True, eq=False)
class Record:
    path: Path
    arrays: dict[str, Array]
    attributes: dict[str, Any]

    def __getitem__(self, name: str) -> Array:
        if name not in self.arrays:
            raise InputError(f"{self.path} has no dataset {name}.")
        return self.arrays[name]

    def group(self, name: str) -> dict[str, Array]:
        inside = (key for key in self.arrays if key.startswith(f"{name}/"))
        return {key.removeprefix(f"{name}/"): self.arrays[key] for key in inside}


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def check_target(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse, before any work, a file that cannot or must not be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, but the name of a file is needed.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is an input, and is never overwritten. Choose another name.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a writable folder.")


def write(path: Path, kind: str, arrays: Mapping[str, Any], attributes: Mapping[str, Any]) -> None:
    """The file is built in memory: HDF5 neither survives a full disk nor locks well on NFS."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update({**attributes, **COMMON, "kind": kind})
        for name, values in arrays.items():
            checked = np.size(values) > 1000
            chunks = np.shape(values) if checked and np.size(values) < 2**27 else checked or None
            file.create_dataset(name, data=values, chunks=chunks, fletcher32=checked)
    write_bytes(path, image.getbuffer())


def _check_version(path: Path, version: Any) -> None:
    if not isinstance(version, int):
        raise InputError(f"{path} was not written by delens: it has no format_version.")
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}. Upgrade lensing-core to read it.")


def _visit(name: str, item: Any, take: Callable[[str, Any], None]) -> None:
    """Go through one entry of a file alone: a visit of all its datasets costs milliseconds."""
    if isinstance(item, h5py.Group):
        item.visititems(lambda inner, found: take(f"{name}/{inner}", found))
    else:
        take(name, item)


def read(path: Path, kinds: Sequence[str] = (), names: Sequence[str] | None = None) -> Record:
    """Read the datasets whose names begin with one of `names`; by default, all."""
    arrays: dict[str, Array] = {}

    def take(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and (names is None or name.startswith(tuple(names))):
            arrays[name] = item[()]

    try:
        with path.open("rb") as handle, h5py.File(handle, "r") as file:
            found = {k: v.item() if isinstance(v, np.generic) else v for k, v in file.attrs.items()}
            _check_version(path, found.get("format_version"))
            if kinds and found.get("kind") not in kinds:
                wanted = " or ".join(kinds)
                raise InputError(f"{path} is a {found.get('kind')} file, not a {wanted} file.")
            if names is None:
                file.visititems(take)
            for name in (key for key in file if names and f"{key}/".startswith(tuple(names))):
                _visit(name, file[name], take)
    except (OSError, RuntimeError, KeyError, OverflowError) as error:
        if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError):
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        raise InputError(
            f"{path} is cut short, damaged or not HDF5. Remove it and rerun."
        ) from None
    return Record(path, arrays, found)


def _plain(value: Any) -> Any:
    """JSON has no infinity or NaN, so they become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(content: Mapping[str, Any]) -> str:
    return json.dumps(_plain(dict(content)), indent=1, allow_nan=False)


def write_json(
    path: Path, content: Mapping[str, Any], shown: Mapping[str, Any] | None = None
) -> None:
    """Write some `content` to `path`. If only a part is to be `shown`, the whole is encoded."""
    versions = {"format_version": FORMAT_VERSION, "version": __version__}
    if shown is not None:
        encoded = base64.b64encode(zlib.compress(to_json(content).encode()))
        content = {**shown, SEALED: encoded.decode()}
    write_bytes(path, (to_json({**content, **versions}) + "\n").encode())


def read_json(path: Path, as_shown: bool = False) -> dict[str, Any]:
    """Return the content at `path`. With `as_shown`, that leaves out what a blind run withholds."""
    try:
        content = json.loads(path.read_bytes())
        _check_version(path, content.get("format_version") if isinstance(content, dict) else None)
        if (sealed := content.pop(SEALED, None)) and not as_shown:
            versions = {key: content[key] for key in ("format_version", "version")}
            return json.loads(zlib.decompress(base64.b64decode(sealed))) | versions
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, zlib.error):
        raise InputError(f"{path} is cut short or damaged. Remove it and rerun.") from None
    return content
