"""Results as FITS images, on the pixels and world coordinates of the input."""

import io
import json
from pathlib import Path

from astropy.io import fits

from lensing_core.config.choices import file_of
from lensing_core.sky import padding
from lensing_core.sky.fields import convergence
from lensing_core.sky.grid import Array, Grid
from lensing_core.store import files
from lensing_core.store.geometry import Geometry
from lensing_core.version import __version__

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
    hdu.header.update(CREATOR=f"lensing-core {__version__}", FORMATV=files.FORMAT_VERSION)
    return hdu


def _maps_in(record: files.Record, grid: Grid) -> dict[str, Array]:
    if record.attributes["kind"] == "posterior maps":
        return {name: maps for name, maps in record.arrays.items() if name != "mask"}
    # Unlensed, lensed, and each foreground.
    names = [n for n, maps in record.arrays.items() if maps.ndim == 3 and "/" not in n]
    names += [n for n in ("b_template", "delensed_b", "mask") if n in record.arrays]
    maps = {"phi": record["phi"], "kappa": convergence(grid, record["phi"])}
    return maps | {name: record[name] for name in names}


def export(source: Path, folder: Path) -> list[Path]:
    """Write one file per map into `folder`, and return their paths."""
    record = files.read(source, ["maximum", "quadratic", "posterior maps"])
    attributes, config = record.attributes, json.loads(record.attributes["config"])
    grid = Grid(
        record["phi" if "phi" in record.arrays else "mask"].shape, attributes["pixel_arcmin"]
    )
    patch, geometry = (
        tuple(attributes["patch_shape"]),
        Geometry(**json.loads(attributes["geometry"])),
    )
    if not geometry.header:
        geometry = _plain_geometry(patch, grid.pixel_arcmin)
    maps = _maps_in(record, grid)
    channels = config.get("channels", {}).values() or [config]
    sections = [own[name] for own in channels for name in ("data", "mask", "instrument")]
    sections.append(config["maximizer"])
    named = [Path(v) for s in sections for k, v in s.items() if v and k.endswith(("file", "start"))]
    targets = {name: folder / f"{name}.fits" for name in maps}
    for target in targets.values():
        files.check_target(target, [source, *map(file_of, named)])
    for name, target in targets.items():
        on_file = geometry.to_file(padding.crop(maps[name], patch))
        _image(name, on_file, geometry, attributes["fields"]).writeto(image := io.BytesIO())
        files.write_bytes(target, image.getbuffer())
    return list(targets.values())
