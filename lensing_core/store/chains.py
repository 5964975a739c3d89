"""The state of a chain on disk. It is one file, which each save replaces."""

from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.infer.sampling.chain import Chain
from lensing_core.infer.sampling.density import Point, Vector
from lensing_core.infer.sampling.dynamics import Walker
from lensing_core.infer.sampling.record import Record
from lensing_core.store import files

KIND = "chain"
COUNTS = ("step", "flow_steps", "gradients", "rejected")


def save_chain(path: Path, chain: Chain, origin: dict[str, Any]) -> None:
    """Write a `chain` to `path`, with the attributes of its `origin`."""
    walker, record = chain.walker, chain.record
    vectors = {
        "position": walker.point.position,
        "gradient": walker.point.gradient,
        "velocity": walker.velocity,
    }
    arrays = {f"{name}/{k}": v for name, vector in vectors.items() for k, v in vars(vector).items()}
    arrays |= {name: np.array(getattr(record, name)) for name in ("rows", "sums", "samples")}
    arrays |= {"speeds": walker.speeds, "forces": np.array(chain.forces)}
    numbers = {name: getattr(walker, name) for name in COUNTS} | {
        "energy": walker.point.energy,
        "number": chain.number,
        "moves": chain.moves,
        "spacing": record.spacing,
    }
    files.write(path, KIND, arrays, origin | numbers)


def load_chain(path: Path, fingerprint: str) -> Chain | None:
    """Return the chain at `path`, or None unless that is whole and has this `fingerprint`."""
    try:
        saved = files.read(path, [KIND])
    except InputError:
        return None
    numbers = saved.attributes
    if numbers["fingerprint"] != fingerprint:
        return None
    position, gradient, velocity = (
        Vector(**saved.group(name)) for name in ("position", "gradient", "velocity")
    )
    walker = Walker(
        point=Point(position, numbers["energy"], gradient),
        velocity=velocity,
        speeds=saved["speeds"],
        **{name: numbers[name] for name in COUNTS},
    )
    record = Record(list(saved["rows"]), saved["sums"], list(saved["samples"]), numbers["spacing"])
    return Chain(numbers["number"], walker, numbers["moves"], list(saved["forces"]), record)
