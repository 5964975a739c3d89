"""What goes into the files of simulations, cooling weights, spectra and maxima."""

import base64
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from lensing_core.errors import InputError
from lensing_core.infer.delensing import delensed_data
from lensing_core.model.data import Data
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.simulation.skies import Truth
from lensing_core.model.spectra.theory import Theory
from lensing_core.sky.grid import Array
from lensing_core.solve.cooling import Cooling
from lensing_core.solve.result import Maximum
from lensing_core.store import files

MAPS = ("phi", "unlensed", "lensed")
Shown = Callable[[dict[str, Any]], dict[str, Any]]  # attachments stay if its "withheld" is empty


@dataclass(frozen=True, eq=False)
class Content:
    """What a task returns. Its writer adds the config and the fingerprint.

    Attributes
    ----------
    kind
        What sort of file it is. "summary" is written as JSON, and all else as HDF5.
    arrays
        Its datasets, by name.
    attributes
        Its numbers and words, by name.
    attachments
        For a summary: files in other formats that are written beside it, by name.
    """

    kind: str
    arrays: dict[str, Any]
    attributes: dict[str, Any]
    attachments: dict[str, bytes] = field(default_factory=dict)

    @classmethod
    def summary(cls, values: dict[str, Any]) -> "Content":
        """Return the content of a JSON file with these `values`."""
        return cls("summary", {}, values)

    @classmethod
    def of_json(cls, path: Path) -> "Content":
        """Return that which has been saved at `path`."""
        values = files.read_json(path)
        held_back = values.pop("withheld_attachments", {})
        attachments = {name: base64.b64decode(text) for name, text in held_back.items()}
        for name in values.pop("attachments", ()):
            attachments[name] = path.with_name(name).read_bytes()
        return cls("summary", {}, values, attachments)

    def _save_summary(self, path: Path, origin: dict[str, Any], shown: Shown | None) -> None:
        """Former attachments are of other settings, and carry no key that would say so."""
        values = json.loads(files.to_json(self.attributes | origin))
        part = shown(values) if shown else None
        attached = self.attachments if part is None or part.get("withheld") == [] else {}
        with suppress(InputError):
            for name in set(files.read_json(path).get("attachments", ())) - set(attached):
                path.with_name(name).unlink(missing_ok=True)
        for name, content in attached.items():
            files.write_bytes(path.with_name(name), content)
        if attached:
            values["attachments"] = list(attached)
        elif self.attachments:
            each = self.attachments.items()
            values["withheld_attachments"] = {n: base64.b64encode(c).decode() for n, c in each}
        files.write_json(path, values, part)

    def save(self, path: Path, origin: dict[str, Any], shown: Shown | None = None) -> None:
        """Write it to `path` with its `origin`. In a blind run, `shown` picks from a summary."""
        if self.kind == "summary":
            self._save_summary(path, origin, shown)
        else:
            files.write(path, self.kind, self.arrays, origin | self.attributes)


def arrays_of_data(setup: FlatSetup, data: Data) -> dict[str, Array]:
    """Return `mask`, and `data` or else `channels/NAME` and `masks/NAME` for a `setup`."""
    if setup.is_plain:
        return {"data": data[""], "mask": setup.window}
    arrays = {f"channels/{name}": maps for name, maps in data.maps.items()}
    masks = {f"masks/{channel.name}": channel.window for channel in setup.every_channel}
    return arrays | masks | {"mask": setup.window}


def read_data(path: Path, setup: FlatSetup) -> tuple[Data, Truth | None]:
    """Return the data of a `setup` in the file at `path`, and their truth if they are simulated."""
    record = files.read(path, ["simulation", "data"])
    names = (channel.name for channel in setup.every_channel)
    data = setup.data_of([record[f"channels/{name}" if name else "data"] for name in names])
    if not (truth := record.group("truth")):
        return data, None
    phi, unlensed, lensed = (truth.pop(name) for name in MAPS)
    return data, Truth(phi, unlensed, lensed, truth)


def of_simulation(setup: FlatSetup, data: Data, truth: Truth, index: int) -> Content:
    """Return the content of simulation `index` of a `setup`: its `data`, and their `truth`."""
    maps = {name: getattr(truth, name) for name in MAPS} | truth.foregrounds
    arrays = arrays_of_data(setup, data) | {f"truth/{name}": v for name, v in maps.items()}
    return Content("simulation", arrays, {"index": index})


def of_cooling(cooling: Cooling, model_fingerprint: str) -> Content:
    """Return the content of a `cooling` for the model with this `model_fingerprint`."""
    arrays = {"ell": cooling.ell, "weights": cooling.weights}
    return Content("cooling", arrays, {"model": model_fingerprint})


def read_cooling(path: Path) -> tuple[Cooling, str]:
    """Return the weights at `path`, and the fingerprint of the model that they are for."""
    record = files.read(path, ["cooling"])
    return Cooling(record["ell"], record["weights"]), record.attributes["model"]


def of_theory(theory: Theory) -> Content:
    """Return the content of a `theory`'s spectra."""
    arrays = {name: getattr(theory, name) for name in ("unlensed", "potential", "tensor")}
    return Content("spectra", arrays | {"lensed": theory.after_lensing}, {})


def read_theory(path: Path) -> Theory:
    """Return the spectra at `path`."""
    return Theory(**files.read(path, ["spectra"]).arrays)


def b_mode_maps(
    setup: FlatSetup,
    data: Data,
    phi: Array,
    unlensed: Array,
    foregrounds: dict[str, Array] | None = None,
) -> dict[str, Array]:
    """Return the maps of `delense` by name, unless a `setup` has T alone.

    `data`, `phi`, `unlensed` and `foregrounds` are as for that.
    """
    if setup.fields == "T":
        return {}
    return vars(delensed_data(setup, data, phi, unlensed, foregrounds or {}))


def of_maximum(setup: FlatSetup, data: Data, result: Maximum, method: str) -> Content:
    """Return the content of the `result` that a `method` has found for a `setup`'s `data`."""
    arrays = {name: getattr(result, name) for name in MAPS} | {"mask": setup.window}
    arrays |= {f"history/{name}": values for name, values in result.history.items()}
    arrays |= b_mode_maps(setup, data, result.phi, result.unlensed, result.foregrounds)
    arrays |= result.foregrounds
    numbers = [
        entry.name
        for entry in fields(result)
        if entry.name not in (*MAPS, "history", "slopes", "foregrounds")
    ]
    attributes = {name: getattr(result, name) for name in (*numbers, "chi2")}
    return Content("maximum", arrays, attributes | {"method": method, "r": setup.sky.r})
