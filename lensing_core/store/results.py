"""What goes into the files of simulations, cooling weights, spectra and maxima."""

from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from lensing_core.errors import InputError
from lensing_core.infer.delensing import delense
from lensing_core.model.model import Model
from lensing_core.model.simulation.skies import Simulation
from lensing_core.model.spectra.theory import Theory
from lensing_core.sky.grid import Array
from lensing_core.solve.cooling import Cooling
from lensing_core.solve.result import Maximum
from lensing_core.store import files

MAPS = ("phi", "unlensed", "lensed")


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

    def _remove_former_attachments(self, path: Path) -> None:
        """They are of other settings, and carry no key that would say so."""
        with suppress(InputError):
            for name in set(files.read_json(path).get("attachments", ())) - set(self.attachments):
                path.with_name(name).unlink(missing_ok=True)

    def save(self, path: Path, origin: dict[str, Any]) -> None:
        if self.kind == "summary":
            self._remove_former_attachments(path)
            for name, content in self.attachments.items():
                files.write_bytes(path.with_name(name), content)
            listed = {"attachments": list(self.attachments)} if self.attachments else {}
            files.write_json(
                path, self.attributes | listed | {"fingerprint": origin["fingerprint"]}
            )
        else:
            files.write(path, self.kind, self.arrays, origin | self.attributes)


def arrays_of_data(model: Model, data: Array) -> dict[str, Array]:
    """Return `mask`, and `data` or else `channels/NAME` and `masks/NAME` of each channel."""
    if not model.channels:
        return {"data": data, "mask": model.window}
    arrays = {f"channels/{name}": maps for name, maps in model.by_channel(data).items()}
    masks = {f"masks/{name}": own.window for name, own in model.observers.items()}
    return arrays | masks | {"mask": model.window}


def read_data(path: Path, model: Model) -> tuple[Array, Simulation | None]:
    """Return the data in a file, and their truth if they are simulated."""
    record = files.read(path, ["simulation", "data"])
    data = model.packed(
        [record[f"channels/{name}" if name else "data"] for name in model.observers]
    )
    if not (truth := record.group("truth")):
        return data, None
    phi, unlensed, lensed = (truth.pop(name) for name in MAPS)
    return data, Simulation(data, phi, unlensed, lensed, truth)


def of_simulation(model: Model, simulation: Simulation, index: int) -> Content:
    truth = {name: getattr(simulation, name) for name in MAPS} | simulation.foregrounds
    arrays = arrays_of_data(model, simulation.data) | {f"truth/{n}": v for n, v in truth.items()}
    return Content("simulation", arrays, {"index": index})


def of_cooling(cooling: Cooling, model_fingerprint: str) -> Content:
    arrays = {"ell": cooling.ell, "weights": cooling.weights}
    return Content("cooling", arrays, {"model": model_fingerprint})


def read_cooling(path: Path) -> tuple[Cooling, str]:
    """The weights, and the fingerprint of the model that they are for."""
    record = files.read(path, ["cooling"])
    return Cooling(record["ell"], record["weights"]), record.attributes["model"]


def of_theory(theory: Theory) -> Content:
    arrays = {name: getattr(theory, name) for name in ("unlensed", "potential", "tensor")}
    return Content("spectra", arrays | {"lensed": theory.after_lensing}, {})


def read_theory(path: Path) -> Theory:
    return Theory(**files.read(path, ["spectra"]).arrays)


def b_mode_maps(
    model: Model,
    data: Array,
    phi: Array,
    unlensed: Array,
    foregrounds: dict[str, Array] | None = None,
) -> dict[str, Array]:
    return {} if model.fields == "T" else vars(delense(model, data, phi, unlensed, foregrounds))


def of_maximum(model: Model, data: Array, result: Maximum, method: str) -> Content:
    arrays = {name: getattr(result, name) for name in MAPS} | {"mask": model.window}
    arrays |= {f"history/{name}": values for name, values in result.history.items()}
    arrays |= b_mode_maps(model, data, result.phi, result.unlensed, result.foregrounds)
    arrays |= result.foregrounds
    numbers = [
        entry.name
        for entry in fields(result)
        if entry.name not in (*MAPS, "history", "slopes", "foregrounds")
    ]
    attributes = {name: getattr(result, name) for name in (*numbers, "chi2")}
    return Content("maximum", arrays, attributes | {"method": method, "r": model.r})
