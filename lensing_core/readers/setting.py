"""The fingerprint of a patch's model, which depends on what its files hold."""

from lensing_core.readers.corrections import corrections_to_maps
from lensing_core.readers.footprint.base import Footprint
from lensing_core.readers.formats.wide import covers_the_sphere
from lensing_core.store.fingerprints import digest, theory_fingerprint


def setting_fingerprint(footprint: Footprint, readings: list[str]) -> str:
    """Return the hash of all that defines the model of a patch, but for r.

    `readings` are those of `InstrumentReader`.
    """
    config, geometry = footprint.config, footprint.geometry
    instrument, grid = config.instrument, footprint.grid
    named = (config.mask.file, instrument.hits_file, instrument.inverse_variance_file)
    companions = [path for path in named if path]
    parts = [
        theory_fingerprint(config),
        footprint.patch.shape,
        grid.shape,
        grid.pixel_arcmin,
        config.fields,
        instrument.model_copy(update={"pixel_window": bool(footprint.pixel_window) or None}),
        config.mask,
        footprint.own_mask,
        config.seed if config.mask.holes else None,
        [geometry.swapped, geometry.flip_x, geometry.flip_y] if companions else None,
        config.data.units if instrument.inverse_variance_file else None,
    ]
    if footprint.is_cut_out:  # its simulations are observed in its own pixels
        parts += ["cut-out", geometry.header, footprint.pixel_window]
    elif any(covers_the_sphere(path, images_too=False) for path in companions):
        parts.append(geometry.header)
    if instrument.noise_spectrum_file or instrument.transfer_file or instrument.polarization:
        parts.append([geometry.swapped, geometry.flip_x, geometry.flip_y])  # for images in ℓ
    if config.frequency_ghz or config.bandpass_file:
        parts.append([config.frequency_ghz, config.bandpass_file])
    if config.data.tile:
        parts.append(config.data.tile)
    corrected = corrections_to_maps(config, geometry, footprint.patch.shape)
    return digest(*parts, *readings, *corrected)
