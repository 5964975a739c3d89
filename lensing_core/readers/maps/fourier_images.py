"""Images of the ℓ plane in FITS and `.npy` files: transfer functions and noise spectra."""

import logging
from pathlib import Path

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.instrument.filters import FourierImage
from lensing_core.readers.formats.files import file_kind, open_fits
from lensing_core.readers.formats.images import FitsImages, read_image
from lensing_core.readers.formats.labels import stated_unit
from lensing_core.readers.units import Conversions, squared_microkelvins
from lensing_core.sky.grid import ARCMIN, Array, Grid
from lensing_core.store.geometry import Geometry

log = logging.getLogger(__name__)


def _mirrored(values: Array, axis: int) -> Array:
    """ℓ → −ℓ along an axis in FFT order."""
    return np.roll(np.flip(values, axis), 1, axis)


def _plane(path: Path, planes: Array, labels: list[str], polarized: bool) -> Array:
    """One plane serves all. Otherwise T comes first, unless the planes have names."""
    named = [i for i, label in enumerate(labels) if label and (label != "T") == polarized]
    if not named and all(labels):
        raise InputError(f"{path} has no plane for {'polarization' if polarized else 'T'}.")
    return planes[named[0] if named else int(polarized and len(planes) > 1)]


def _on_stated_axes(path: Path, values: Array, header: dict) -> FourierImage:
    """An image whose header gives ℓ along each axis. It is sampled anew about ℓ = 0."""
    from scipy.ndimage import map_coordinates

    positions, sides = [], []
    for number, length in zip((2, 1), values.shape, strict=True):
        step = float(header[f"CDELT{number}"])
        zero = header.get(f"CRPIX{number}", 1) - 1 - header.get(f"CRVAL{number}", 0) / step
        if not -1 < zero < length:
            raise InputError(
                f"{path}: by its CRPIX{number} and CRVAL{number}, it leaves out ℓ = 0."
            )
        count = 2 * int(max(zero, length - 1 - zero)) + 1
        offsets = np.rint(np.fft.fftfreq(count) * count) * np.sign(step)
        positions.append((zero, offsets, length))
        sides.append(2 * np.pi / (count * abs(step)) / ARCMIN)
    (y0, dy, ny), (x0, dx, nx) = positions
    y, x = np.broadcast_arrays(dy[:, None], dx)
    # A half plane stands for the whole, since the function is even in ℓ.
    sign = np.where(
        (np.abs(y0 + y - (ny - 1) / 2) > ny / 2) | (np.abs(x0 + x - (nx - 1) / 2) > nx / 2), -1, 1
    )
    sampled = map_coordinates(values, [y0 + sign * y, x0 + sign * x], order=0, mode="nearest")
    return FourierImage(sampled, (sides[0], sides[1]))


def _looks_centred(values: Array) -> bool:
    """Whether an image changes much faster at its middle than at its corner, as at ℓ = 0."""

    def roughness(image: Array) -> float:
        near = np.roll(image, (2, 2), (0, 1))[:5, :5]
        near = near[np.isfinite(near)]
        return float(np.ptp(near) / (np.abs(near).max() or 1)) if near.size else 1.0

    return roughness(np.fft.ifftshift(values)) > max(0.5, 5 * roughness(values))


def read_fourier_image(
    path: Path, patch: Grid, geometry: Geometry, *, polarized: bool, layout: str | None
) -> tuple[FourierImage, str]:
    """Return the image for T or for polarization, and its unit, which may be "".

    Unless its header has axes in ℓ, it is laid out as the transform of the map's own pixels: in
    "fft" order or "centred", as `layout` says.
    """
    header: dict = {}
    if is_fits := file_kind(path) == "fits":
        with open_fits(path) as hdus:
            images = FitsImages(path, hdus)
            header = {**hdus[0].header, **images.header}
            planes = np.array(images.planes(), float)
            values = _plane(path, planes, images.contents().labels, polarized)
    else:
        image = read_image(path)
        values = _plane(path, image.maps, image.contents.labels, polarized)
    unit = stated_unit(header, 0)
    is_sky = "-" in str(header.get("CTYPE1", ""))[:5]  # as in RA---CAR: pixell keeps the map's WCS
    if "CDELT1" in header and "CDELT2" in header and not is_sky:
        return _on_stated_axes(path, values, header), unit
    on_file = patch.shape[::-1] if is_fits and geometry.swapped else patch.shape
    if values.shape == (on_file[0], on_file[1] // 2 + 1):  # the half that rfft2 gives
        other_half = _mirrored(values, 0)[:, (on_file[1] - 1) // 2 : 0 : -1]
        values = np.concatenate([values, other_half], axis=1)
    elif layout is None and _looks_centred(values):
        raise InputError(
            f"{path} seems to have ℓ = 0 in its middle, not in its first pixel. Set "
            "instrument.fourier_layout to centred or fft."
        )
    elif layout == "centred":
        values = np.fft.ifftshift(values)
    if values.shape != on_file:
        log.warning(
            f"{path} has shape {values.shape}, unlike the map: taking it to reach the same ℓ = "
            f"{patch.nyquist:.0f} along each axis."
        )
    if is_fits:
        values = values.T if geometry.swapped else values
        values = _mirrored(values, 1) if geometry.flip_x != geometry.flip_y else values
    return FourierImage(values, patch.pixel_arcmin), unit


def as_noise(
    path: Path, image: FourierImage, unit: str, conversions: Conversions | None
) -> FourierImage:
    """Return a noise image in µK² sr, if its size is plausible."""
    factor, power = (
        squared_microkelvins(unit, f"{path}: BUNIT", conversions) if unit else (1.0, 1.0)
    )
    values = np.maximum(factor * image.values, 0) ** power
    usable = values[(values > 0) & (values < np.inf)]
    if not usable.size:
        raise InputError(f"{path} has no positive value, and so is no noise spectrum.")
    if not 1e-14 < (typical := np.median(usable)) < 1e-2:
        text = f"{path}: its median, {typical:.2g} µK², is unlike a plain N_ℓ (1 µK′ is 8.5e-8)."
        if not unit:
            raise InputError(f"{text} Convert it, or state its unit as BUNIT.")
        log.warning(text)
    return FourierImage(values, image.pixel_arcmin)
