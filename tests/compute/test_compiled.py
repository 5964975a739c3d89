from pathlib import Path

import numpy as np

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


def test_compiling_is_announced_once(caplog, monkeypatch):
    monkeypatch.setattr(compiled._Announcer, "has_spoken", False)
    uncached = eval("lambda values: values.sum()")  # it has no file to be cached beside
    with caplog.at_level("INFO"):
        kernel = compiled.Kernel(uncached)
        assert kernel(np.ones(3)) == kernel(np.ones(3, np.float32)) == 3
    assert caplog.text.count("Compiling for this processor") == 1
