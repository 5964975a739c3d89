"""Results as FITS images, on the pixels and world coordinates of the input."""

import io
import json
from pathlib import Path

import numpy as np
from astropy.io import fits

from lensing_core.config.schema import Config
from lensing_core.sky import padding
from lensing_core.sky.fields import convergence
from lensing_core.sky.grid import Array, Grid
from lensing_core.store import files
from lensing_core.store.export_folder import our_cards
from lensing_core.store.geometry import Geometry

UNITS = {"phi": "rad2", "kappa": "", "mask": ""}  # all else is a temperature


def _plain_geometry(shape: tuple[int, ...], pixel_arcmin: float) -> Geometry:
    """For maps that came without a WCS: centred on the origin, with x along right ascension."""
    header = fits.Header()
    for axis, name, length in zip((1, 2), ("RA---CAR", "DEC--CAR"), shape[::-1], strict=True):
        cards = {"CTYPE": name, "CUNIT": "deg", "CRVAL": 0.0, "CRPIX": (length + 1) / 2}
        for key, value in (cards | {"CDELT": pixel_arcmin / 60}).items():
            header[f"{key}{axis}"] = value
    return Geometry(header.tostring(), pixel_arcmin)


def _image(name: str, maps: Array, geometry: Geometry, fields: str) -> fits.PrimaryHDU:
    hdu = fits.PrimaryHDU(maps[0] if maps.ndim == 3 and len(maps) == 1 else maps)
    hdu.header.extend(
        card for card in fits.Header.fromstring(geometry.header).cards if card[0] != "WCSAXES"
    )
    unit = UNITS.get(name.partition("_")[0], "uK")
    hdu.header.update(EXTNAME=name.upper(), BUNIT=unit, POLCCONV="COSMO")
    if maps.ndim == 3 and fields != "T" and not name.endswith("_samples"):
        hdu.header.update(CTYPE3="STOKES", CRPIX3=1.0, CDELT3=1.0, CRVAL3=4.0 - len(maps))
        hdu.header["POLAXES"] = ("PIXELS", "Q and U refer to the pixel axes")
    hdu.header.update(our_cards(name))
    return hdu


def maps_in(record: files.Record) -> dict[str, Array]:
    """Return the maps that the `record` of a result holds, by name."""
    if record.attributes["kind"] == "posterior maps":
        return {name: maps for name, maps in record.arrays.items() if name != "mask"}
    # Unlensed, lensed, and each foreground.
    names = [n for n, maps in record.arrays.items() if maps.ndim == 3 and "/" not in n]
    names += [n for n in ("b_template", "delensed_b", "mask") if n in record.arrays]
    grid = Grid(record["phi"].shape, record.attributes["pixel_arcmin"])
    maps = {"phi": record["phi"], "kappa": convergence(grid, record["phi"])}
    return maps | {name: record[name] for name in names}


class Export:
    """The maps in the result at `source`, as one file each in `folder`.

    Attributes
    ----------
    config
        The settings that made the result.
    targets
        The files that `write` makes, by the name of their map.
    """

    def __init__(self, source: Path, folder: Path) -> None:
        self.source, self.folder = source, folder
        record = self._read()
        self.config = Config.model_validate_json(record.attributes["config"])
        self.targets = {name: folder / f"{name}.fits" for name in maps_in(record)}

    def _read(self) -> files.Record:
        """Anew each time, since a run may have a thousand patches."""
        return files.read(self.source, ["maximum", "quadratic", "posterior maps"])

    def write(self, with_i: bool = False) -> None:
        """Write the files. `with_i` puts a map of zeros before each pair of Q and U."""
        record = self._read()
        attributes = record.attributes
        patch = tuple(attributes["patch_shape"])
        geometry = Geometry(**json.loads(attributes["geometry"]))
        if not geometry.header:
            geometry = _plain_geometry(patch, attributes["pixel_arcmin"])
        for name, maps in maps_in(record).items():
            if name not in self.targets:
                continue
            if with_i and maps.shape[:-2] == (2,) and not name.endswith("_samples"):
                maps = np.concatenate([np.zeros_like(maps[:1]), maps])
            on_file = geometry.to_file(padding.crop(maps, patch))
            _image(name, on_file, geometry, attributes["fields"]).writeto(image := io.BytesIO())
            files.write_bytes(self.targets[name], image.getbuffer())
