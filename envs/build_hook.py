"""Notes in a wheel which commit it was built from."""

import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

DESCRIBE = ("git", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*")


class CommitHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory()
        if version == "editable" or not Path(self.root, ".git").exists():
            return
        with suppress(OSError, subprocess.SubprocessError):
            note = Path(self._folder.name, "commit.txt")
            note.write_bytes(subprocess.check_output(DESCRIBE, cwd=self.root))
            build_data["force_include"][str(note)] = "lensing_core/bundled/commit.txt"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()
