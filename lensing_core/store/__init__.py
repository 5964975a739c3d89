"""Results on disk: HDF5 and JSON files, checkpoints, fingerprints and FITS exports."""

from lensing_core.store.files import FORMAT_VERSION as FORMAT_VERSION
from lensing_core.store.files import Record as Record
from lensing_core.store.files import check_target as check_target
from lensing_core.store.files import read as read
from lensing_core.store.files import read_json as read_json
from lensing_core.store.files import to_json as to_json
from lensing_core.store.files import write as write
from lensing_core.store.files import write_bytes as write_bytes
from lensing_core.store.files import write_json as write_json
