"""Results on disk: HDF5 and JSON files, checkpoints, fingerprints and FITS exports."""

from lensing_core.store.files import (
    FORMAT_VERSION,
    Record,
    check_target,
    read,
    read_json,
    to_json,
    write,
    write_bytes,
    write_json,
)

__all__ = [
    "FORMAT_VERSION",
    "Record",
    "check_target",
    "read",
    "read_json",
    "to_json",
    "write",
    "write_bytes",
    "write_json",
]
