from pathlib import Path

import lensing_core
from lensing_core.compute import compiled


def test_the_cache_key_covers_every_file_with_a_kernel(monkeypatch):
    package, read = Path(lensing_core.__file__).parent, set()
    kernels = {
        p
        for p in package.rglob("*.py")
        if any(f"@{name}" in p.read_text() for name in ("Kernel", "helper", "intrinsic"))
    }
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.add(path) or b"")
    compiled._source_tag.__wrapped__()
    assert package / "lensing/kernels/stages.py" in kernels and kernels <= read
