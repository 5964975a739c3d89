"""Text files, in whichever encoding people save them."""

import codecs
import re
from pathlib import Path

from lensing_core.config.choices import file_of
from lensing_core.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, largest: int) -> str:
    """Return the text of the file at `path`, unless it has more than the `largest` bytes."""
    try:
        with file_of(path).open("rb") as file:
            raw = file.read(largest + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > largest:
        raise InputError(f"{path} is larger than the limit of {largest // 2**20} MiB.")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    text = text.rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{path} is not a text file.")
    return text.replace("\xa0", " ").replace("−", "-").replace("\ufeff", "")
