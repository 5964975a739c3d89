"""Maps in FITS and `.npy` files, with what the file says about them."""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.config.choices import choice_in, how_to_choose, positions
from lensing_core.config.values import LARGEST_SIDE
from lensing_core.errors import InputError
from lensing_core.readers.formats import files
from lensing_core.readers.formats.compression import is_rounded, unrounded_planes
from lensing_core.readers.formats.labels import plane_labels, stated_convention, stated_unit
from lensing_core.readers.formats.wcs import read_geometry
from lensing_core.sky.grid import Array
from lensing_core.store.geometry import Geometry

log = logging.getLogger(__name__)
UNSEEN = 1e29  # HEALPix marks missing pixels by −1.6375e30
MOST_PLANES = 9  # of a 3 × 3 matrix


@dataclass(frozen=True)
class Contents:
    """What a file says about the planes that are read from it.

    Attributes
    ----------
    labels, units, names
        One entry for each plane, which is empty where the file does not say. A label is a
        component, or a pair of them for a weight. A name is that of its HDU or column.
    choices
        The sentences that tell how to choose other parts of the file, if it has several.
    is_inverted
        Whether its values were covariances in those units, and have been turned into weights.
    """

    path: Path
    labels: list[str]
    units: list[str]
    names: list[str]
    convention: str = ""
    is_weighted: bool = False
    choices: str = ""
    is_inverted: bool = False

    @classmethod
    def bare(cls, path: Path, labels: list[str], choices: str = "") -> "Contents":
        """Return those of an array that has no header."""
        return cls(path, labels, [""] * len(labels), [""] * len(labels), choices=choices)


@dataclass(frozen=True, eq=False)
class Image:
    """`maps` is `[plane, y, x]` on our axes, with NaN where there are no data."""

    contents: Contents
    maps: Array
    geometry: Geometry = field(default_factory=Geometry)
    polarization_axes: str = ""


def _check_shape(path: Path, shape: tuple[int, ...], largest_side: float = LARGEST_SIDE) -> None:
    if len(shape) == 1 or (len(shape) == 2 and shape[0] <= 3 and shape[1] % 12 == 0):
        raise InputError(
            f"{path} has shape {shape}, as a HEALPix map has, but no header to say so. Save it "
            "with healpy.write_map, and give a grid and data.patches."
        )
    is_a_stack = np.prod(shape[:-2]) > MOST_PLANES and not choice_in(path)
    if len(shape) < 2 or min(shape) < 1 or is_a_stack:
        raise InputError(f"{path} has shape {shape}, but a map is [y, x] or [component, y, x].")
    if max(shape) > largest_side:
        size = np.prod(shape, dtype=float) * 8 / 2**30
        raise InputError(
            f"{path} has shape {shape} ({size:.1f} GiB); the limit is {LARGEST_SIDE}². Cut patches "
            "from it with data.patches."
        )


def _why_no_image(path: Path, hdus: list[Any]) -> str:
    if not (tables := [hdu for hdu in hdus if not hdu.is_image]):
        return f"{path} holds no image."
    if any(map(files.is_healpix, tables)):
        return (
            f"{path} is a HEALPix map, not an image. To cut patches from it, give a grid and "
            "data.patches, such as [{ra_deg: 30, dec_deg: -55}]. For the large scales alone, set "
            "use: [large_scales]."
        )
    if files.holds_harmonics(tables[0]):
        return (
            f"{path} holds harmonic coefficients a_ℓm, not a map. Make one, as healpy.alm2map does."
        )
    return (
        f"{path} is a table of {', '.join(tables[0].columns.names)}, not a map. If it is a HEALPix "
        "map, its header needs NSIDE and ORDERING."
    )


def _cleaned(planes: list[Array]) -> Array:
    maps = np.array(planes, float)
    maps[~(np.abs(maps) < UNSEEN)] = np.nan
    return maps


def _read_npy(path: Path) -> Image:
    values = files.load_npy(path)
    _check_shape(path, values.shape)
    planes = list(values.reshape(-1, *values.shape[-2:]))
    numbers = [str(n + 1) for n in range(len(planes))]
    choices = how_to_choose(path, "plane", numbers) if len(planes) > 1 else ""
    if choice := choice_in(path):
        planes = [planes[i] for i in positions(path, choice[-1], "plane", numbers)]
    return Image(Contents.bare(path, [""] * len(planes), choices), _cleaned(planes))


class FitsImages:
    """The planes of an open FITS file that hold one map.

    They are those that `path` chooses; or else the HDU called `name`, the first HDU if it is a
    cube, the HDUs that are labelled as components, or all.
    """

    def __init__(
        self, path: Path, hdus: Any, name: str | None = None, largest_side: float = LARGEST_SIDE
    ) -> None:
        self._path, self._all = path, hdus
        chosen, planes = files.chosen_parts(path, hdus)
        among = chosen or list(hdus)
        images = [hdu for hdu in among if hdu.is_image and hdu.shape]
        if not images or any(map(files.is_healpix, among)):
            raise InputError(_why_no_image(path, among))
        self.hdus = images if chosen else self._usual(images, name)
        self.header, self.shape = self.hdus[0].header, self.hdus[0].shape[-2:]
        for hdu in self.hdus:
            _check_shape(path, hdu.shape, largest_side)
            if hdu.shape[-2:] != self.shape:
                shapes = f"{self.hdus[0].shape}, {hdu.shape}"
                raise InputError(f"{path}: its images differ in shape ({shapes}). {self._choices}")
        self._places = [(hdu, k) for hdu in self.hdus for k in range(self._count(hdu))]
        labels = [self._label(*place) for place in self._places]
        self._kept = positions(path, planes, "plane", labels) or list(range(len(labels)))

    @staticmethod
    def _usual(images: list[Any], name: str | None) -> list[Any]:
        named = [hdu for hdu in images if hdu.name == name]
        stokes = [hdu for hdu in images if plane_labels(hdu.header, 1) != [""]]
        cube = images[:1] if np.prod(images[0].shape[:-2]) > 1 else []
        return named or cube or (stokes if len(stokes) > 1 else images)

    @staticmethod
    def _count(hdu: Any) -> int:
        return int(np.prod(hdu.shape[:-2]))

    def _label(self, hdu: Any, plane: int) -> str:
        return plane_labels(hdu.header, self._count(hdu))[plane]

    @property
    def _choices(self) -> str:
        images = [hdu for hdu in self._all if hdu.is_image and hdu.shape]
        if len(images) > 1:
            return files.how_to_choose_hdus(self._path, self._all, images)
        numbers = [str(n + 1) for n in range(self._count(images[0]))]
        example = f"{self._all.index(images[0])}][1"
        return how_to_choose(self._path, "plane", numbers, example) if numbers[1:] else ""

    def contents(self) -> Contents:
        primary, places = self._all[0].header, [self._places[i] for i in self._kept]
        return Contents(
            path=self._path,
            labels=[self._label(*place) for place in places],
            units=[stated_unit(hdu.header, k) or stated_unit(primary, k) for hdu, k in places],
            names=[hdu.name for hdu, _ in places],
            convention=stated_convention(self._path, [primary, *(h.header for h in self.hdus)]),
            is_weighted=self.header.get("WEIGHTED") is True,
            choices=self._choices,
        )

    def planes(self) -> list[Array]:
        """Return each `[y, x]` as the file has it, mapped from the disk where it can be."""
        rounded = [hdu for hdu in self.hdus if is_rounded(hdu)]
        restored = iter(unrounded_planes(rounded) if rounded else ())
        every = [
            next(restored) if hdu in rounded else hdu.data.reshape(-1, *self.shape)[k]
            for hdu, k in self._places
        ]
        return [every[i] for i in self._kept]

    def polarization_axes(self) -> str:
        """Return what the header of Q says that Q and U refer to, or ""."""
        of_q = [hdu.header for hdu, k in self._places if self._label(hdu, k) == "Q"]
        header = of_q[0] if of_q else self.header
        if "FLATPOL" in header:  # spt3g_software's word for it
            return "pixels" if header["FLATPOL"] else "meridians"
        return str(header.get("POLAXES", "")).strip().lower()

    def warn_of_others(self) -> None:
        """Say so if the file has other maps that could be meant."""
        cubes = [hdu for hdu in self._all if hdu.is_image and hdu.shape == self.hdus[0].shape]
        if len(cubes) > 1 and self._count(cubes[0]) > 1 and not choice_in(self._path):
            log.warning(f"{self._path} has several cubes: taking the first. {self._choices}")


def read_image(path: Path, name: str | None = None) -> Image:
    """Read a map; from a FITS file with an HDU called `name`, that one alone."""
    kind = files.file_kind(path)
    if kind == "npy":
        return _read_npy(path)
    if kind != "fits":
        raise InputError(f"{path} is an HDF5 file, but a FITS or .npy map is needed here.")
    with files.open_fits(path) as hdus:
        images = FitsImages(path, hdus, name)
        images.warn_of_others()
        geometry = read_geometry(path, images.header, images.shape)
        maps = geometry.from_file(_cleaned(images.planes()))
        return Image(images.contents(), maps, geometry, images.polarization_axes())
