"""`kill -9` at a chosen step of the daemon's work. fuse.c says what a step is."""

import fcntl
import subprocess
from pathlib import Path

from .process import PATIENCE
from .unit import Unit


class Fuse:
    def __init__(self, unit: Unit) -> None:
        self.file, library = unit.config.with_name("fuse"), unit.config.with_name("fuse.so")
        self.file.touch()
        command = ["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_suffix(".c"), "-ldl"]
        subprocess.run(list(map(str, command)), check=True, timeout=PATIENCE)
        unit.environment |= {"LD_PRELOAD": str(library), "FUSE": str(self.file)}

    def light(self, steps: int) -> None:
        self._set(steps)

    def put_out(self) -> bool:
        """Whether that was in time."""
        return self._set(0) > 0

    def _set(self, steps: int) -> int:
        with self.file.open("ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            left = self.file.stat().st_size
            file.truncate(steps)
        return left
