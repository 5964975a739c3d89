"""Snakemake and ArviZ stop if they cannot write their caches, as under a read-only home."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"room")
        return True
    return False


def use_a_writable_cache() -> None:
    """Point XDG_CACHE_HOME at a temporary folder, if the usual one is of no use."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    if usual.is_absolute() and _is_writable(usual):
        return
    with suppress(OSError):
        fallback = Path(tempfile.gettempdir(), f"lensing-core-cache-{os.getuid()}")
        is_ours = _is_writable(fallback) and fallback.lstat().st_uid == os.getuid()
        os.environ["XDG_CACHE_HOME"] = str(fallback) if is_ours else tempfile.mkdtemp()
